#include "model/jinja/text.h"

#include <utf8proc.h>

#include "base/text/utf8.h"

namespace psa::model::jinja {

Text FromUtf8(absl::string_view utf8, Origin origin) {
  Text text;
  text.reserve(utf8.size());
  while (!utf8.empty()) {
    int32_t code = ConsumeCodePoint(utf8);
    if (code < 0) {
      code = 0xfffd;
      utf8.remove_prefix(1);
    }
    text.push_back({static_cast<char32_t>(code), origin});
  }
  return text;
}

std::string ToUtf8(TextView text) {
  std::string utf8;
  for (const Char character : text) AppendCodePoint(character.code, utf8);
  return utf8;
}

// Knuth, Morris and Pratt's search: a request may choose both strings.
size_t Find(TextView text, TextView needle, size_t from) {
  if (from > text.size() || needle.size() > text.size() - from) {
    return kNotFound;
  }
  if (needle.empty()) return from;
  // How much of the needle is still matched when i + 1 were, and the next
  // fails.
  std::vector<size_t> fallback(needle.size(), 0);
  const auto extend = [&](size_t matched, Char next) {
    while (matched > 0 && needle[matched] != next) {
      matched = fallback[matched - 1];
    }
    return needle[matched] == next ? matched + 1 : 0;
  };
  for (size_t i = 1; i < needle.size(); ++i) {
    fallback[i] = extend(fallback[i - 1], needle[i]);
  }
  size_t matched = 0;
  for (size_t i = from; i < text.size(); ++i) {
    matched = extend(matched, text[i]);
    if (matched == needle.size()) return i + 1 - matched;
  }
  return kNotFound;
}

bool IsSpace(Char character) {
  const utf8proc_property_t& property = *utf8proc_get_property(character.code);
  return property.category == UTF8PROC_CATEGORY_ZS ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_WS ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_B ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_S;
}

}  // namespace psa::model::jinja
