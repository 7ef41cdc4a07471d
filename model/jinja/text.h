// Strings as a template sees them: sequences of characters, as in Python, each
// of which remembers who wrote it. Whatever a template then does to a string,
// the prompt still shows which characters came from a request.

#ifndef PSA_MODEL_JINJA_TEXT_H_
#define PSA_MODEL_JINJA_TEXT_H_

#include <cstddef>
#include <span>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::model::jinja {

enum class Origin : char32_t { kTemplate, kRequest };

// Comparisons ignore the origin.
struct Char {
  char32_t code : 31;
  Origin origin : 1;

  bool operator==(Char other) const { return code == other.code; }
  auto operator<=>(Char other) const { return +code <=> +other.code; }
};

using Text = std::vector<Char>;
using TextView = std::span<const Char>;

inline constexpr size_t kNotFound = static_cast<size_t>(-1);

// A byte that is not valid UTF-8 becomes U+FFFD.
Text FromUtf8(absl::string_view utf8, Origin origin = Origin::kTemplate);
std::string ToUtf8(TextView text);

inline void Append(TextView part, Text& text) {
  text.insert(text.end(), part.begin(), part.end());
}

// The first place at or after `from` where `needle` is, in linear time.
size_t Find(TextView text, TextView needle, size_t from = 0);

// Python's str.isspace.
bool IsSpace(Char character);

enum class Ends { kLeft, kRight, kBoth };

// Removes from the `ends` of `text` the characters for which `drop` is true.
template <typename Predicate>
TextView Strip(TextView text, Ends ends, Predicate drop) {
  while (ends != Ends::kRight && !text.empty() && drop(text.front())) {
    text = text.subspan(1);
  }
  while (ends != Ends::kLeft && !text.empty() && drop(text.back())) {
    text = text.first(text.size() - 1);
  }
  return text;
}

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_TEXT_H_
