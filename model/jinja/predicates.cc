#include "model/jinja/predicates.h"

#include <utility>

#include "base/status_macros.h"
#include "model/jinja/operators.h"

namespace psa::model::jinja {
namespace {

using Type = Value::Type;

template <Type... kTypes>
Result HasType(const Call& call) {
  return Value(((call.self.type() == kTypes) || ...));
}

template <bool kWanted>
Result IsBool(const Call& call) {
  return Value(call.self.type() == Type::kBool &&
               call.self.truthy() == kWanted);
}

Result HasRemainder(const Call& call, const Value& divisor, int64_t wanted) {
  PSA_ASSIGN_OR_RETURN(const Value remainder,
                       ApplyOperator("%", call.self, divisor, call.budget));
  return Value(remainder == Value(wanted));
}

template <int64_t kParity>
Result HasParity(const Call& call) {
  return HasRemainder(call, Value(int64_t{2}), kParity);
}

// Jinja's undefined value acts as an empty sequence.
constexpr auto kHasItems =
    HasType<Type::kUndefined, Type::kText, Type::kList, Type::kDict>;

constexpr Builtin kTests[] = {
    {"boolean", HasType<Type::kBool>},
    {"callable", HasType<Type::kFunction, Type::kUndefined>},
    {"defined",
     [](const Call& call) -> Result { return Value(call.self.defined()); }},
    {"divisibleby",
     [](const Call& call) { return HasRemainder(call, call.Argument(0), 0); }},
    {"even", HasParity<0>},
    {"false", IsBool<false>},
    {"float", HasType<Type::kFloat>},
    {"integer", HasType<Type::kInteger>},
    {"iterable", kHasItems},
    {"mapping", HasType<Type::kDict>},
    {"none", HasType<Type::kNone>},
    {"number", HasType<Type::kBool, Type::kInteger, Type::kFloat>},
    {"odd", HasParity<1>},
    // Templates use it for true, false and none, where equal means the same.
    {"sameas",
     [](const Call& call) -> Result {
       const Value other = call.Argument(0);
       return Value(call.self.type() == other.type() && call.self == other);
     }},
    {"sequence", kHasItems},
    {"string", HasType<Type::kText>},
    {"true", IsBool<true>},
    {"undefined", HasType<Type::kUndefined>},
};

// The tests that are another name for an operator.
constexpr std::pair<absl::string_view, absl::string_view> kOperatorTests[] = {
    {"eq", "=="}, {"equalto", "=="},    {"ne", "!="}, {"lt", "<"},
    {"le", "<="}, {"lessthan", "<"},    {"gt", ">"},  {"ge", ">="},
    {"in", "in"}, {"greaterthan", ">"},
};

}  // namespace

Result ApplyTest(absl::string_view name, const Call& call) {
  if (const Builtin* test = FindBuiltin(kTests, name)) return test->run(call);
  for (const auto& [word, symbol] : kOperatorTests) {
    if (name != word && name != symbol) continue;
    return ApplyOperator(symbol, call.self, call.Argument(0), call.budget);
  }
  return Malformed("the test ", Quoted(name), " is not supported");
}

}  // namespace psa::model::jinja
