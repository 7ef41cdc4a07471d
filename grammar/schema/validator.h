#ifndef PSA_GRAMMAR_SCHEMA_VALIDATOR_H_
#define PSA_GRAMMAR_SCHEMA_VALIDATOR_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "absl/strings/string_view.h"
#include "base/text/json.h"
#include "grammar/schema/automaton.h"

namespace psa::grammar {

// What a `$ref` within the document `root` points to, or null.
const Json* ResolveReference(const Json& root, const Json& reference);

// Checks values against the keywords that StrictSchema takes, in drafts 4 to
// 2020-12. It passes over other keywords, and over malformed ones. Its work is
// bounded, and a check that would go beyond the bound finds nothing.
class Validator {
 public:
  // `root` is the document that references point into. It must outlive this
  // object.
  explicit Validator(const Json& root) : root_(root) {}

  // The first keyword of `schema` or of its parts that `value` breaks, if any.
  std::optional<std::string> FindViolation(const Json& schema,
                                           const Json& value);
  // Whether the bound has been reached.
  bool gave_up() const { return budget_ < 0; }

 private:
  // Each returns the keyword that is broken, or null.
  const char* Check(const Json& schema, const Json& value, int depth);
  const char* CheckCombinations(const Json& schema, const Json& value,
                                int depth);
  const char* CheckString(const Json& schema, const std::string& text);
  const char* CheckArray(const Json& schema, const Json& array, int depth);
  const char* CheckObject(const Json& schema, const Json& object, int depth);
  const char* CheckProperty(const Json& schema, const std::string& name,
                            const Json& value, int depth);

  bool Search(const std::string& pattern, absl::string_view text);

  const Json& root_;
  // About a twentieth of a second.
  int64_t budget_ = 500'000;
  std::map<std::string, Automaton> automata_;
};

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_SCHEMA_VALIDATOR_H_
