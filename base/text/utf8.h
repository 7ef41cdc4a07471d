#ifndef PSA_BASE_TEXT_UTF8_H_
#define PSA_BASE_TEXT_UTF8_H_

#include <utf8proc.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>

#include "absl/strings/string_view.h"

namespace psa {

// Removes the first character of `text` and returns its code point. Returns -1
// and removes nothing if `text` does not begin with a valid one.
inline int32_t ConsumeCodePoint(absl::string_view& text) {
  int32_t code = -1;
  const utf8proc_ssize_t size = utf8proc_iterate(
      reinterpret_cast<const uint8_t*>(text.data()), text.size(), &code);
  if (size <= 0) return -1;
  text.remove_prefix(size);
  return code;
}

inline void AppendCodePoint(int32_t code, std::string& text) {
  std::array<uint8_t, 4> bytes;
  const utf8proc_ssize_t size = utf8proc_encode_char(code, bytes.data());
  text.append(reinterpret_cast<const char*>(bytes.data()), size);
}

// The length of the longest start of `text` that is valid UTF-8.
inline size_t ValidUtf8Length(absl::string_view text) {
  absl::string_view rest = text;
  while (ConsumeCodePoint(rest) >= 0) {
  }
  return text.size() - rest.size();
}

// Counts the characters that begin in `text`.
size_t CountCharacters(absl::string_view text);

// The last place at or before `offset` where `text` may be cut.
size_t CharacterStart(absl::string_view text, size_t offset);

// Turns a stream of bytes into whole UTF-8. Each longest run that begins a
// character but is none becomes U+FFFD, as the Unicode standard recommends,
// wherever the stream is cut.
class Utf8Assembler {
 public:
  // Returns the characters that `bytes` completes.
  std::string Add(absl::string_view bytes);
  // Returns U+FFFD if the stream ended inside a character.
  std::string Finish();

 private:
  std::string partial_;
};

// The same for a whole text.
std::string RepairUtf8(absl::string_view bytes);

// The start of `text`, short enough to quote in an error.
std::string Excerpt(absl::string_view text, size_t max_bytes = 80);

}  // namespace psa

#endif  // PSA_BASE_TEXT_UTF8_H_
