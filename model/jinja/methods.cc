#include "model/jinja/methods.h"

#include <utf8proc.h>

#include <algorithm>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "base/status_macros.h"
#include "model/jinja/printer.h"

namespace psa::model::jinja {
namespace {

template <Ends kEnds>
Result StripEnds(const Call& call) {
  if (!call.Argument(0, "chars").given()) {
    return Value(Strip(call.self.text(), kEnds, IsSpace));
  }
  PSA_ASSIGN_OR_RETURN(const Text chars, call.TextArgument(0, "chars"));
  const std::set<Char> set(chars.begin(), chars.end());
  return Value(Strip(call.self.text(), kEnds,
                     [&](Char character) { return set.contains(character); }));
}

// startswith and endswith, which take one string or several.
template <Ends kEnd>
Result HasAtEnd(const Call& call) {
  const Value wanted = call.Argument(0);
  const TextView text = call.self.text();
  for (const Value& part : wanted.is_list() ? wanted.list() : List{wanted}) {
    if (!part.is_text()) {
      return Malformed("expected a string, not ", part.type_name());
    }
    const size_t size = std::min(part.text().size(), text.size());
    if (std::ranges::equal(part.text(), kEnd == Ends::kLeft
                                            ? text.first(size)
                                            : text.last(size))) {
      return Value(true);
    }
  }
  return Value(false);
}

// A negative `cuts` sets no limit, here and below.
List SplitAtSpaces(TextView text, int64_t cuts) {
  List parts;
  while (!(text = Strip(text, Ends::kLeft, IsSpace)).empty()) {
    const size_t size =
        std::ssize(parts) == cuts
            ? text.size()
            : std::ranges::find_if(text, IsSpace) - text.begin();
    parts.emplace_back(text.first(size));
    text = text.subspan(size);
  }
  return parts;
}

// An empty separator is found at every place, both ends included.
List SplitAt(TextView text, TextView separator, int64_t cuts) {
  List parts;
  size_t start = 0;
  while (std::ssize(parts) != cuts) {
    const size_t skip = separator.empty() && !parts.empty() ? 1 : 0;
    const size_t found = Find(text, separator, start + skip);
    if (found == kNotFound) break;
    parts.emplace_back(text.subspan(start, found - start));
    start = found + separator.size();
  }
  parts.emplace_back(text.subspan(start));
  return parts;
}

// Splitting from the right is splitting the mirror image.
template <Ends kFrom>
Result Split(const Call& call) {
  const auto mirror = [](auto items) {
    if (kFrom == Ends::kRight) std::reverse(items.begin(), items.end());
    return items;
  };
  PSA_ASSIGN_OR_RETURN(const int64_t cuts,
                       call.IntegerArgument(1, "maxsplit", -1));
  List parts;
  if (call.Argument(0, "sep").given()) {
    PSA_ASSIGN_OR_RETURN(const Text separator, call.TextArgument(0, "sep"));
    if (separator.empty()) return Malformed("the separator is empty");
    parts = SplitAt(mirror(call.self.text()), mirror(separator), cuts);
  } else {
    parts = SplitAtSpaces(mirror(call.self.text()), cuts);
  }
  for (Value& part : parts) part = Value(mirror(part.text()));
  return Value(mirror(std::move(parts)));
}

Result SplitLines(const Call& call) {
  constexpr std::u32string_view kBreaks =
      U"\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029";
  const bool keep_ends = call.Argument(0, "keepends").truthy();
  List lines;
  for (TextView text = call.self.text(); !text.empty();) {
    size_t size = 0;
    while (size < text.size() &&
           kBreaks.find(text[size].code) == std::u32string_view::npos) {
      ++size;
    }
    size_t end = std::min(size + 1, text.size());
    if (end < text.size() && text[size].code == '\r' &&
        text[end].code == '\n') {
      ++end;
    }
    lines.emplace_back(text.first(keep_ends ? end : size));
    text = text.subspan(end);
  }
  return Value(std::move(lines));
}

Result JoinWith(const List& parts, TextView separator, const Budget& budget) {
  Text joined;
  for (const Value& part : parts) {
    if (!part.is_text()) return Malformed("cannot join ", part.type_name());
    if (&part != parts.data()) Append(separator, joined);
    Append(part.text(), joined);
    PSA_RETURN_IF_ERROR(budget.Allow(joined.size()));
  }
  return Value(std::move(joined));
}

Result Join(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value parts, ToList(call.Argument(0)));
  return JoinWith(parts.list(), call.self.text(), call.budget);
}

Result Replace(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Text old_text, call.TextArgument(0, "old"));
  PSA_ASSIGN_OR_RETURN(const Text new_text, call.TextArgument(1, "new"));
  PSA_ASSIGN_OR_RETURN(const int64_t count,
                       call.IntegerArgument(2, "count", -1));
  return JoinWith(SplitAt(call.self.text(), old_text, count), new_text,
                  call.budget);
}

Result FindPart(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Text part, call.TextArgument(0));
  PSA_ASSIGN_OR_RETURN(int64_t from, call.IntegerArgument(1, "", 0));
  if (from < 0) from = std::max<int64_t>(from + call.self.size(), 0);
  const size_t found = Find(call.self.text(), part, from);
  return Value(found == kNotFound ? -1 : static_cast<int64_t>(found));
}

Result CountParts(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Text part, call.TextArgument(0));
  return Value(int64_t{std::ssize(SplitAt(call.self.text(), part, -1)) - 1});
}

enum class Capitals { kNone, kFirst, kEachWord, kAll };

// Maps one character to one, so "ß" does not become "SS" as in Python.
template <Capitals kCapitals>
Result ChangeCase(const Call& call) {
  Text text = call.self.text();
  bool capital = kCapitals != Capitals::kNone;
  for (Char& character : text) {
    const int32_t code = character.code;
    character.code = capital ? utf8proc_toupper(code) : utf8proc_tolower(code);
    const bool has_case = utf8proc_toupper(code) != utf8proc_tolower(code);
    capital = kCapitals == Capitals::kAll ||
              (kCapitals == Capitals::kEachWord && !has_case);
  }
  return Value(std::move(text));
}

// Only plain fields: {}, {0} and {name}.
Result Format(const Call& call) {
  const TextView pattern = call.self.text();
  Text text;
  size_t next_argument = 0;
  for (size_t i = 0; i < pattern.size(); ++i) {
    const char32_t code = pattern[i].code;
    const bool doubled = (code == '{' || code == '}') &&
                         i + 1 < pattern.size() && pattern[i + 1].code == code;
    if (doubled || code != '{') {
      text.push_back(pattern[doubled ? ++i : i]);
      continue;
    }
    const size_t end = Find(pattern, FromUtf8("}"), i);
    if (end == kNotFound) return Malformed("a format's { is never closed");
    const std::string field = ToUtf8(pattern.subspan(i + 1, end - i - 1));
    size_t index = kNotFound;
    if (field.empty()) index = next_argument++;
    if (field.size() == 1) index = std::string_view("0123456789").find(field);
    const Value value = call.Argument(index, field);
    if (!value.defined() && index >= call.positional.size()) {
      return Malformed("nothing fills the field ", Quoted(field));
    }
    Append(ToText(value).text(), text);
    PSA_RETURN_IF_ERROR(call.budget.Allow(text.size()));
    i = end;
  }
  return Value(std::move(text));
}

constexpr Builtin kTextMethods[] = {
    {"capitalize", ChangeCase<Capitals::kFirst>},
    {"count", CountParts},
    {"endswith", HasAtEnd<Ends::kRight>},
    {"find", FindPart},
    {"format", Format},
    {"join", Join},
    {"lower", ChangeCase<Capitals::kNone>},
    {"lstrip", StripEnds<Ends::kLeft>},
    {"replace", Replace},
    {"rsplit", Split<Ends::kRight>},
    {"rstrip", StripEnds<Ends::kRight>},
    {"split", Split<Ends::kLeft>},
    {"splitlines", SplitLines},
    {"startswith", HasAtEnd<Ends::kLeft>},
    {"strip", StripEnds<Ends::kBoth>},
    {"title", ChangeCase<Capitals::kEachWord>},
    {"upper", ChangeCase<Capitals::kAll>},
};

Result Get(const Call& call) {
  const Value value = call.self.Lookup(call.Argument(0));
  return value.defined() ? value : call.Argument(1, "", Value(nullptr));
}

Result Items(const Call& call) {
  List items;
  for (const auto& [key, value] : call.self.dict()) {
    items.emplace_back(List{key, value});
  }
  return Value(std::move(items));
}

Result Values(const Call& call) {
  List values;
  for (const auto& entry : call.self.dict()) values.push_back(entry.second);
  return Value(std::move(values));
}

constexpr Builtin kDictMethods[] = {
    {"get", Get},
    {"items", Items},
    {"keys", [](const Call& call) { return ToList(call.self); }},
    {"values", Values},
};

}  // namespace

const Builtin* FindMethod(const Value& self, absl::string_view name) {
  if (self.is_text()) return FindBuiltin(kTextMethods, name);
  return self.is_dict() ? FindBuiltin(kDictMethods, name) : nullptr;
}

}  // namespace psa::model::jinja
