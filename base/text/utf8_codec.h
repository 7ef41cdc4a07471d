#ifndef PSA_BASE_TEXT_UTF8_CODEC_H_
#define PSA_BASE_TEXT_UTF8_CODEC_H_

#include <utf8proc.h>

#include <array>
#include <cstddef>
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

}  // namespace psa

#endif  // PSA_BASE_TEXT_UTF8_CODEC_H_
