#include "model/jinja/filters.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <set>
#include <string>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "model/jinja/methods.h"
#include "model/jinja/operators.h"
#include "model/jinja/predicates.h"
#include "model/jinja/printer.h"

namespace psa::model::jinja {
namespace {

Result CallMethod(const Value& self, absl::string_view name, List arguments,
                  Budget& budget) {
  const Builtin* method = FindMethod(self, name);
  if (method == nullptr) {
    return Malformed(self.type_name(), " has no method ", name);
  }
  return method->run({budget, self, std::move(arguments)});
}

// Filters of text and numbers.

// A string of that many spaces, or the string that `width` already is.
absl::StatusOr<Text> Indentation(const Value& width) {
  constexpr int64_t kWidest = 64;
  if (width.is_text() && width.size() <= kWidest) return width.text();
  if (width.is_integer() && width.integer() <= kWidest) {
    return Text(std::max<int64_t>(width.integer(), 0), Char{' '});
  }
  return Malformed("an indent must be a string or a width, up to ", kWidest);
}

Result Indent(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Text indent, Indentation(call.Argument(
                                              0, "width", Value(int64_t{4}))));
  const bool first = call.Argument(1, "first").truthy();
  const bool blank = call.Argument(2, "blank").truthy();
  PSA_ASSIGN_OR_RETURN(const Value ended,
                       ApplyOperator("+", call.self, Value("\n"), call.budget));
  PSA_ASSIGN_OR_RETURN(const Value lines,
                       CallMethod(ended, "splitlines", {}, call.budget));
  Text text;
  for (int64_t i = 0; i < lines.size(); ++i) {
    const Text& line = lines.list()[i].text();
    if (i > 0) text.push_back({'\n'});
    if (i == 0 ? first : blank || !line.empty()) Append(indent, text);
    Append(line, text);
    PSA_RETURN_IF_ERROR(call.budget.Allow(text.size()));
  }
  return Value(std::move(text));
}

Result ToJsonFilter(const Call& call) {
  JsonStyle style{.ensure_ascii = call.Argument(0, "ensure_ascii").truthy(),
                  .sort_keys = call.Argument(3, "sort_keys").truthy()};
  if (const Value indent = call.Argument(1, "indent"); indent.given()) {
    PSA_ASSIGN_OR_RETURN(style.indent, Indentation(indent));
  }
  style.after_item = FromUtf8(style.indent ? "," : ", ");
  style.after_key = FromUtf8(": ");
  if (const Value pair = call.Argument(2, "separators"); pair.given()) {
    // They are short for the same reason as an indent: they are repeated.
    if (!pair.is_list() || pair.size() != 2 || pair.weight() > 128) {
      return Malformed("separators must be two short strings");
    }
    style.after_item = ToText(pair.list()[0]).text();
    style.after_key = ToText(pair.list()[1]).text();
  }
  return ToJson(call.self, style, call.budget);
}

// Unlike Python's title(), this takes "it's" for one word.
Result Title(const Call& call) {
  const Value input = ToText(call.self);
  PSA_ASSIGN_OR_RETURN(const Value upper,
                       CallMethod(input, "upper", {}, call.budget));
  PSA_ASSIGN_OR_RETURN(const Value lower,
                       CallMethod(input, "lower", {}, call.budget));
  const Text openers = FromUtf8("-({[<");
  Text text = lower.text();
  for (size_t i = 0; i < text.size(); ++i) {
    if (i == 0 || IsSpace(text[i - 1]) ||
        std::ranges::count(openers, text[i - 1]) > 0) {
      text[i] = upper.text()[i];
    }
  }
  return Value(std::move(text));
}

Result Float(const Call& call) {
  if (call.self.is_number()) return Value(call.self.number());
  double number = 0;
  if (call.self.is_text() &&
      absl::SimpleAtod(ToUtf8(call.self.text()), &number)) {
    return Value(number);
  }
  return call.Argument(0, "default", Value(0.0));
}

Result Integer(const Call& call) {
  if (call.self.is_integer()) return Value(call.self.integer());
  PSA_ASSIGN_OR_RETURN(const Value real,
                       Float({call.budget, call.self, {Value(nullptr)}}));
  if (real.is_number() && std::abs(real.number()) < 0x1p63) {
    return Value(static_cast<int64_t>(real.number()));
  }
  return call.Argument(0, "default", Value(int64_t{0}));
}

Result Absolute(const Call& call) {
  const bool negative = call.self.is_number() && call.self.number() < 0;
  return ApplyOperator(negative ? "-" : "+", Value(int64_t{0}), call.self,
                       call.budget);
}

// Filters of any value.

Result Default(const Call& call) {
  const bool keep = call.Argument(1, "boolean").truthy() ? call.self.truthy()
                                                         : call.self.defined();
  return keep ? call.self : call.Argument(0, "default_value", Value(""));
}

Result Length(const Call& call) {
  const Value& self = call.self;
  if (self.defined() && !self.is_text() && !self.is_list() && !self.is_dict()) {
    return Malformed(self.type_name(), " has no length");
  }
  return Value(self.size());
}

Result String(const Call& call) { return ToText(call.self); }

// Filters of sequences.

// Follows a path such as "function.name". Without one, gives the item itself.
Result Follow(Value item, const Value& path) {
  if (!path.given()) return item;
  const std::string dotted = ToUtf8(ToText(path).text());
  for (const absl::string_view step : absl::StrSplit(dotted, '.')) {
    int64_t index = 0;
    PSA_ASSIGN_OR_RETURN(item, GetItem(item, absl::SimpleAtoi(step, &index)
                                                 ? Value(index)
                                                 : Value(FromUtf8(step))));
  }
  return item;
}

// Runs on `item` the filter or test that the argument at `index` names, with
// the arguments after that one.
Result ApplyNamed(Result (*apply)(absl::string_view, const Call&),
                  const Call& call, size_t index, const Value& item) {
  PSA_ASSIGN_OR_RETURN(const Text name, call.TextArgument(index));
  // A chain of map("map", "map", ...) would be as deep as it is long.
  if (ToUtf8(name) == "map") return Malformed("cannot map the filter map");
  PSA_RETURN_IF_ERROR(call.budget.Spend(CostOfPass(item)));
  return apply(ToUtf8(name), {call.budget, item,
                              List(call.positional.begin() + index + 1,
                                   call.positional.end()),
                              call.keywords});
}

// Jinja's map and select take anything false for an empty sequence.
Result ItemsOrNothing(const Value& value) {
  return ToList(value.truthy() ? value : Value());
}

Result Map(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items, ItemsOrNothing(call.self));
  const Value fallback = call.Argument(kNotFound, "default");
  List results;
  int64_t weight = 0;
  for (const Value& item : items.list()) {
    PSA_ASSIGN_OR_RETURN(const Value result,
                         call.positional.empty()
                             ? Follow(item, call.Argument(0, "attribute"))
                             : ApplyNamed(ApplyFilter, call, 0, item));
    results.push_back(result.defined() ? result : fallback);
    PSA_RETURN_IF_ERROR(call.budget.Allow(weight += result.weight()));
  }
  return Value(std::move(results));
}

template <bool kKeep, bool kByAttribute>
Result Select(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items, ItemsOrNothing(call.self));
  const size_t test_index = kByAttribute ? 1 : 0;
  List chosen;
  for (const Value& item : items.list()) {
    PSA_ASSIGN_OR_RETURN(
        Value verdict, Follow(item, kByAttribute ? call.Argument(0) : Value()));
    if (test_index < call.positional.size()) {
      PSA_ASSIGN_OR_RETURN(verdict,
                           ApplyNamed(ApplyTest, call, test_index, verdict));
    }
    if (verdict.truthy() == kKeep) chosen.push_back(item);
  }
  return Value(std::move(chosen));
}

Result Join(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items, ToList(call.self));
  List parts;
  for (const Value& item : items.list()) {
    PSA_ASSIGN_OR_RETURN(const Value part,
                         Follow(item, call.Argument(1, "attribute")));
    parts.push_back(ToText(part));
  }
  return CallMethod(ToText(call.Argument(0, "d")), "join",
                    {Value(std::move(parts))}, call.budget);
}

template <int64_t kIndex>
Result ItemAt(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items, ToList(call.self));
  return GetItem(items, Value(kIndex));
}

Result Items(const Call& call) {
  if (!call.self.defined()) return Value(List());
  return CallMethod(call.self, "items", {}, call.budget);
}

Result Reverse(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items,
                       call.self.is_text() ? call.self : ToList(call.self));
  return Slice(items, Value(nullptr), Value(nullptr), Value(int64_t{-1}));
}

// How the filters below compare items.
struct Order {
  Value path;
  bool case_sensitive = false;
  bool reverse = false;
};

// The place of each item by its key. Equal keys keep their order.
absl::StatusOr<std::multimap<Value, size_t>> Rank(const List& items,
                                                  const Order& order,
                                                  Budget& budget) {
  std::multimap<Value, size_t> ranked;
  for (size_t i = 0; i < items.size(); ++i) {
    const size_t index = order.reverse ? items.size() - 1 - i : i;
    PSA_ASSIGN_OR_RETURN(Value key, Follow(items[index], order.path));
    if (key.is_text() && !order.case_sensitive) {
      PSA_ASSIGN_OR_RETURN(key, CallMethod(key, "lower", {}, budget));
    }
    PSA_RETURN_IF_ERROR(budget.Spend(key.weight()));
    // Fails on keys that have no order.
    if (!ranked.empty()) {
      PSA_RETURN_IF_ERROR(
          ApplyOperator("<", key, ranked.begin()->first, budget).status());
    }
    ranked.emplace(std::move(key), index);
  }
  return ranked;
}

Result Sorted(const Value& sequence, const Order& order, Budget& budget) {
  PSA_ASSIGN_OR_RETURN(const Value items, ToList(sequence));
  PSA_ASSIGN_OR_RETURN(const auto ranked, Rank(items.list(), order, budget));
  List sorted;
  for (const auto& entry : ranked) sorted.push_back(items.list()[entry.second]);
  if (order.reverse) std::reverse(sorted.begin(), sorted.end());
  return Value(std::move(sorted));
}

Result Sort(const Call& call) {
  return Sorted(call.self,
                {.path = call.Argument(2, "attribute"),
                 .case_sensitive = call.Argument(1, "case_sensitive").truthy(),
                 .reverse = call.Argument(0, "reverse").truthy()},
                call.budget);
}

Result SortDict(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items,
                       CallMethod(call.self, "items", {}, call.budget));
  const bool by_value = call.Argument(1, "by") == Value("value");
  return Sorted(items,
                {.path = Value(int64_t{by_value ? 1 : 0}),
                 .case_sensitive = call.Argument(0, "case_sensitive").truthy(),
                 .reverse = call.Argument(2, "reverse").truthy()},
                call.budget);
}

// For min, max and unique, which take the same arguments.
Order OrderOf(const Call& call, bool reverse) {
  return {.path = call.Argument(1, "attribute"),
          .case_sensitive = call.Argument(0, "case_sensitive").truthy(),
          .reverse = reverse};
}

template <bool kLargest>
Result Extreme(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value sorted,
                       Sorted(call.self, OrderOf(call, kLargest), call.budget));
  return GetItem(sorted, Value(int64_t{0}));
}

Result Unique(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value items, ToList(call.self));
  PSA_ASSIGN_OR_RETURN(
      const auto ranked,
      Rank(items.list(), OrderOf(call, /*reverse=*/false), call.budget));
  std::set<size_t> firsts;
  for (auto entry = ranked.begin(); entry != ranked.end();
       entry = ranked.upper_bound(entry->first)) {
    firsts.insert(entry->second);
  }
  List unique;
  for (const size_t index : firsts) unique.push_back(items.list()[index]);
  return Value(std::move(unique));
}

constexpr Builtin kFilters[] = {
    {"abs", Absolute},
    {"count", Length},
    {"d", Default},
    {"default", Default},
    {"dictsort", SortDict},
    {"first", ItemAt<0>},
    {"float", Float},
    {"format",
     [](const Call& call) {
       return ApplyOperator("%", ToText(call.self), Value(call.positional),
                            call.budget);
     }},
    {"indent", Indent},
    {"int", Integer},
    {"items", Items},
    {"join", Join},
    {"last", ItemAt<-1>},
    {"length", Length},
    {"list", [](const Call& call) { return ToList(call.self); }},
    {"map", Map},
    {"max", Extreme<true>},
    {"min", Extreme<false>},
    {"reject", Select<false, false>},
    {"rejectattr", Select<false, true>},
    {"reverse", Reverse},
    {"safe", String},
    {"select", Select<true, false>},
    {"selectattr", Select<true, true>},
    {"sort", Sort},
    {"string", String},
    {"title", Title},
    {"tojson", ToJsonFilter},
    {"unique", Unique},
};

// The filters that make a string of their input and call a method of it.
constexpr std::pair<absl::string_view, absl::string_view> kMethodFilters[] = {
    {"capitalize", "capitalize"}, {"lower", "lower"},
    {"replace", "replace"},       {"trim", "strip"},
    {"upper", "upper"},
};

}  // namespace

Result ApplyFilter(absl::string_view name, const Call& call) {
  if (const Builtin* filter = FindBuiltin(kFilters, name)) {
    return filter->run(call);
  }
  for (const auto& [filter, method] : kMethodFilters) {
    if (name != filter) continue;
    Call on_text = call;
    on_text.self = ToText(call.self);
    return FindMethod(on_text.self, method)->run(on_text);
  }
  return Malformed("the filter ", Quoted(name), " is not supported");
}

}  // namespace psa::model::jinja
