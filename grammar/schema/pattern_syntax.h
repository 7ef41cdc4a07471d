// The syntax of a JSON schema's `pattern`, which is ECMAScript's.

#ifndef PSA_GRAMMAR_SCHEMA_PATTERN_SYNTAX_H_
#define PSA_GRAMMAR_SCHEMA_PATTERN_SYNTAX_H_

#include <cstdint>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::grammar {

// Closed ranges of code points, in order and apart. None has a surrogate.
using CharSet = std::vector<std::pair<int32_t, int32_t>>;

// Takes ranges in any order.
CharSet Normalize(CharSet ranges);
CharSet Complement(const CharSet& set);
CharSet Intersection(const CharSet& a, const CharSet& b);
bool Contains(const CharSet& set, int32_t code);

struct PatternNode {
  enum class Kind {
    kCharacter,
    kSequence,
    kEither,
    kRepeat,
    kStart,
    kLookahead,
    kNegativeLookahead,
  };
  static constexpr int kUnbounded = -1;

  Kind kind;
  // A repeat and a lookahead have one.
  std::vector<PatternNode> children;
  CharSet characters;
  int min = 0;
  int max = 0;
};

// An error names what is wrong or not supported: a lookbehind, a backreference,
// a word boundary, a Unicode property, or a flag other than a leading `(?i)`.
absl::StatusOr<PatternNode> ParsePattern(absl::string_view pattern);

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_SCHEMA_PATTERN_SYNTAX_H_
