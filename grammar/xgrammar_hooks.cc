#include "third_party/xgrammar_hooks.h"

#include <stdexcept>
#include <utility>

#include "grammar/schema/value_grammars.h"

namespace xgrammar {
namespace {

std::string ValueOrThrow(absl::StatusOr<std::string> grammar) {
  if (grammar.ok()) return *std::move(grammar);
  throw std::runtime_error(std::string(grammar.status().message()));
}

std::optional<psa::grammar::NumberBound> Bound(std::optional<double> value,
                                               bool exclusive) {
  if (!value) return std::nullopt;
  return psa::grammar::NumberBound{*value, exclusive};
}

}  // namespace

std::string JsonCharacterHook() { return psa::grammar::JsonCharacterGrammar(); }

std::string JsonStringHook(const std::string& pattern, int min_length,
                           int max_length) {
  return ValueOrThrow(
      psa::grammar::JsonStringGrammar({pattern, min_length, max_length}));
}

std::string RawStringHook(const std::string& pattern, int min_length,
                          int max_length, const std::string& excluded) {
  return ValueOrThrow(psa::grammar::RawStringGrammar(
      {pattern, min_length, max_length, excluded}));
}

std::string NumberHook(std::optional<double> low, bool low_is_exclusive,
                       std::optional<double> high, bool high_is_exclusive) {
  return ValueOrThrow(psa::grammar::NumberGrammar(
      Bound(low, low_is_exclusive), Bound(high, high_is_exclusive)));
}

}  // namespace xgrammar
