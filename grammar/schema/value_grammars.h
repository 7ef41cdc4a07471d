// Grammars, in XGrammar's EBNF, for the strings and numbers that a schema
// allows. An error tells why there is none.

#ifndef PSA_GRAMMAR_SCHEMA_VALUE_GRAMMARS_H_
#define PSA_GRAMMAR_SCHEMA_VALUE_GRAMMARS_H_

#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "grammar/schema/pattern_syntax.h"

namespace psa::grammar {

struct StringRule {
  std::string pattern;
  int min_length = 0;
  int max_length = PatternNode::kUnbounded;
  // A text that the string must not contain, unless this is empty.
  std::string excluded;
};

// In these two, only the characters that JSON must escape are escaped.

// Has the rule psa_character, for any one character of a JSON string.
std::string JsonCharacterGrammar();
// What follows the opening quote of a JSON string.
absl::StatusOr<std::string> JsonStringGrammar(const StringRule& rule);

// The string's characters as they are.
absl::StatusOr<std::string> RawStringGrammar(const StringRule& rule);

struct NumberBound {
  double value;
  bool exclusive;
};

// Numbers with any count of decimals, but no exponent.
absl::StatusOr<std::string> NumberGrammar(std::optional<NumberBound> low,
                                          std::optional<NumberBound> high);

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_SCHEMA_VALUE_GRAMMARS_H_
