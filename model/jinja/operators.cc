#include "model/jinja/operators.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "base/status_macros.h"
#include "model/jinja/methods.h"
#include "model/jinja/printer.h"

namespace psa::model::jinja {
namespace {

absl::Status CannotApply(absl::string_view symbol, const Value& left,
                         const Value& right) {
  return Malformed("cannot apply ", symbol, " to ", left.type_name(), " and ",
                   right.type_name());
}

// `symbol` is +, -, *, // or %.
Result IntegerArithmetic(absl::string_view symbol, int64_t left,
                         int64_t right) {
  int64_t result = 0;
  bool overflow = false;
  if (symbol == "+") {
    overflow = __builtin_add_overflow(left, right, &result);
  } else if (symbol == "-") {
    overflow = __builtin_sub_overflow(left, right, &result);
  } else if (symbol == "*") {
    overflow = __builtin_mul_overflow(left, right, &result);
  } else if (left == std::numeric_limits<int64_t>::min() && right == -1) {
    overflow = true;
  } else {
    // Python rounds a quotient down, and C++ towards zero.
    const int64_t borrow = left % right != 0 && (left < 0) != (right < 0);
    result =
        symbol == "//" ? left / right - borrow : left % right + borrow * right;
  }
  if (overflow) return Malformed("an integer overflows");
  return Value(result);
}

Result Arithmetic(absl::string_view symbol, const Value& left,
                  const Value& right) {
  const double x = left.number();
  const double y = right.number();
  const bool integers = left.is_integer() && right.is_integer();
  if (y == 0 && (symbol == "/" || symbol == "//" || symbol == "%")) {
    return Malformed("division by zero");
  }
  if (symbol == "/") return Value(x / y);
  if (symbol == "**") {
    const double power = std::pow(x, y);
    if (!integers || y < 0) return Value(power);
    if (std::abs(power) > 0x1p53) return Malformed("an integer overflows");
    return Value(static_cast<int64_t>(power));
  }
  if (integers) {
    return IntegerArithmetic(symbol, left.integer(), right.integer());
  }
  if (symbol == "+") return Value(x + y);
  if (symbol == "-") return Value(x - y);
  if (symbol == "*") return Value(x * y);
  return Value(symbol == "//" ? std::floor(x / y) : x - y * std::floor(x / y));
}

template <typename Items>
Value Concatenate(const Items& left, const Items& right) {
  Items items;
  items.reserve(left.size() + right.size());
  items.insert(items.end(), left.begin(), left.end());
  items.insert(items.end(), right.begin(), right.end());
  return Value(std::move(items));
}

template <typename Items>
Value Repeat(const Items& part, int64_t count) {
  Items items;
  for (int64_t i = 0; i < count && !part.empty(); ++i) {
    items.insert(items.end(), part.begin(), part.end());
  }
  return Value(std::move(items));
}

// Python's % on a string, with only %s, %d and %%.
Result Interpolate(const Text& pattern, const Value& operand,
                   const Budget& budget) {
  const List values = operand.is_list() ? operand.list() : List{operand};
  Text text;
  size_t used = 0;
  for (size_t i = 0; i < pattern.size(); ++i) {
    if (pattern[i].code != '%') {
      text.push_back(pattern[i]);
      continue;
    }
    const char32_t letter = ++i < pattern.size() ? pattern[i].code : 0;
    if (letter == '%') {
      text.push_back(pattern[i]);
    } else if (used < values.size() &&
               (letter == 's' ||
                (letter == 'd' && values[used].is_integer()))) {
      Append(ToText(values[used++]).text(), text);
      PSA_RETURN_IF_ERROR(budget.Allow(text.size()));
    } else {
      return Malformed("a format may have only %s and %d, each with a value");
    }
  }
  if (used < values.size()) return Malformed("a format has too many values");
  return Value(std::move(text));
}

Result Contains(const Value& container, const Value& item, Budget& budget) {
  if (!container.defined()) return Value(false);
  PSA_RETURN_IF_ERROR(budget.Spend(CostOfPass(container)));
  if (container.is_dict()) return Value(container.Lookup(item).defined());
  if (container.is_text() && item.is_text()) {
    return Value(Find(container.text(), item.text()) != kNotFound);
  }
  if (!container.is_list()) return CannotApply("in", item, container);
  PSA_RETURN_IF_ERROR(budget.Spend(
      std::min(container.weight(), container.size() * item.weight())));
  const List& list = container.list();
  return Value(std::find(list.begin(), list.end(), item) != list.end());
}

Result Compare(absl::string_view symbol, const Value& left, const Value& right,
               Budget& budget) {
  PSA_RETURN_IF_ERROR(budget.Spend(std::min(left.weight(), right.weight())));
  if (symbol == "==") return Value(left == right);
  if (symbol == "!=") return Value(left != right);
  const std::partial_ordering order = left <=> right;
  if (order == std::partial_ordering::unordered) {
    return CannotApply(symbol, left, right);
  }
  if (std::is_eq(order)) return Value(symbol.back() == '=');
  return Value(std::is_lt(order) == (symbol.front() == '<'));
}

Value Method(const Value& object, const Value& key) {
  if (!key.is_text()) return {};
  std::string name = ToUtf8(key.text());
  if (FindMethod(object, name) == nullptr) return {};
  return Value(Function{.name = std::move(name), .self = object});
}

template <typename Items>
Value Pick(const Items& items, int64_t start, int64_t stop, int64_t step) {
  Items picked;
  for (int64_t i = start; step > 0 ? i < stop : i > stop; i += step) {
    picked.push_back(items[i]);
  }
  return Value(std::move(picked));
}

}  // namespace

Result ApplyOperator(absl::string_view symbol, const Value& left,
                     const Value& right, Budget& budget) {
  if (symbol == "in") return Contains(right, left, budget);
  if (symbol.back() == '=' || symbol == "<" || symbol == ">") {
    return Compare(symbol, left, right, budget);
  }
  if (symbol == "~" || (symbol == "+" && left.is_text() && right.is_text())) {
    return Concatenate(ToText(left).text(), ToText(right).text());
  }
  if (left.is_number() && right.is_number()) {
    return Arithmetic(symbol, left, right);
  }
  if (symbol == "+" && left.is_list() && right.is_list()) {
    return Concatenate(left.list(), right.list());
  }
  if (symbol == "%" && left.is_text()) {
    return Interpolate(left.text(), right, budget);
  }
  const Value& count = left.is_integer() ? left : right;
  const Value& part = left.is_integer() ? right : left;
  if (symbol == "*" && count.is_integer() &&
      (part.is_text() || part.is_list())) {
    PSA_RETURN_IF_ERROR(budget.Allow(count.number() * CostOfPass(part)));
    return part.is_text() ? Repeat(part.text(), count.integer())
                          : Repeat(part.list(), count.integer());
  }
  return CannotApply(symbol, left, right);
}

Result GetItem(const Value& object, const Value& key) {
  if (!object.defined()) {
    return Malformed("cannot take ", Quoted(ToUtf8(ToText(key).text())),
                     " from an undefined value");
  }
  if (object.is_dict()) {
    if (Value value = object.Lookup(key); value.defined()) return value;
  } else if (object.type() == Value::Type::kNamespace && key.is_text()) {
    const auto found = object.attributes().find(ToUtf8(key.text()));
    if (found != object.attributes().end()) return found->second;
  } else if (key.is_integer()) {
    const int64_t index =
        key.integer() + (key.integer() < 0 ? object.size() : 0);
    if (index < 0 || index >= object.size()) return Value();
    return object.is_list() ? object.list()[index]
                            : Value(Text{object.text()[index]});
  }
  return Method(object, key);
}

Result GetAttribute(const Value& object, const Value& key) {
  if (Value method = Method(object, key); method.defined()) return method;
  return GetItem(object, key);
}

Result Slice(const Value& object, const Value& start, const Value& stop,
             const Value& step) {
  if (!object.is_text() && !object.is_list()) {
    return Malformed("cannot slice ", object.type_name());
  }
  for (const Value* bound : {&start, &stop, &step}) {
    if (bound->type() != Value::Type::kNone && !bound->is_integer()) {
      return Malformed("cannot slice by ", bound->type_name());
    }
  }
  const int64_t size = object.size();
  const int64_t stride =
      step.given() ? std::clamp(step.integer(), -size - 1, size + 1) : 1;
  if (stride == 0) return Malformed("a slice's step is 0");
  // Going backwards, a slice may stop before the first item.
  const int64_t low = stride > 0 ? 0 : -1;
  const int64_t high = low + size;
  const auto place = [&](const Value& bound, int64_t fallback) {
    if (!bound.given()) return fallback;
    const int64_t index = bound.integer();
    return std::clamp(index < 0 ? index + size : index, low, high);
  };
  const int64_t from = place(start, stride > 0 ? low : high);
  const int64_t to = place(stop, stride > 0 ? high : low);
  return object.is_text() ? Pick(object.text(), from, to, stride)
                          : Pick(object.list(), from, to, stride);
}

}  // namespace psa::model::jinja
