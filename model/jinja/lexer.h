#ifndef PSA_MODEL_JINJA_LEXER_H_
#define PSA_MODEL_JINJA_LEXER_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

struct Token {
  enum class Kind {
    // Text outside any tag.
    kData,
    // A string or a number.
    kLiteral,
    kName,
    // An operator, or one of the delimiters {{ }} {% %}.
    kSymbol,
    kEnd,
  };

  Kind kind = Kind::kEnd;
  int line = 0;
  // Of a name or a symbol.
  std::string spelling;
  // Of data or a literal.
  Value value;
};

// Drops comments, and the white space that trim_blocks, lstrip_blocks and the
// tags' own signs remove. The last token is kEnd.
absl::StatusOr<std::vector<Token>> Lex(absl::string_view source);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_LEXER_H_
