#ifndef PSA_MODEL_JINJA_CALL_H_
#define PSA_MODEL_JINJA_CALL_H_

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "absl/time/time.h"
#include "model/errors.h"
#include "model/jinja/budget.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// The arguments of a filter, a test, a method or a function.
struct Call {
  // The argument at `index`, or else the one named `keyword`, or else
  // `fallback`.
  Value Argument(size_t index, const std::string& keyword = "",
                 const Value& fallback = {}) const {
    if (index < positional.size()) return positional[index];
    const auto found = std::find_if(
        keywords.rbegin(), keywords.rend(),
        [&](const auto& argument) { return argument.first == keyword; });
    return found == keywords.rend() ? fallback : found->second;
  }

  absl::StatusOr<Text> TextArgument(size_t index,
                                    const std::string& keyword = "") const {
    const Value value = Argument(index, keyword);
    if (value.is_text()) return value.text();
    return Malformed("expected a string, not ", value.type_name());
  }

  absl::StatusOr<int64_t> IntegerArgument(size_t index,
                                          const std::string& keyword,
                                          int64_t fallback) const {
    const Value value = Argument(index, keyword);
    if (!value.given()) return fallback;
    if (value.is_integer()) return value.integer();
    return Malformed("expected an integer, not ", value.type_name());
  }

  Budget& budget;
  // What a filter or a test is applied to, or a method is called on.
  Value self;
  List positional;
  std::vector<std::pair<std::string, Value>> keywords;
  // What a global function takes for the present.
  absl::Time now;
};

using Result = absl::StatusOr<Value>;

struct Builtin {
  absl::string_view name;
  Result (*run)(const Call& call);
};

// Null if `table` has none of that name.
template <size_t kSize>
const Builtin* FindBuiltin(const Builtin (&table)[kSize],
                           absl::string_view name) {
  const Builtin* found = std::ranges::find(table, name, &Builtin::name);
  return found == table + kSize ? nullptr : found;
}

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_CALL_H_
