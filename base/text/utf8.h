#ifndef PSA_BASE_TEXT_UTF8_H_
#define PSA_BASE_TEXT_UTF8_H_

#include <string>

#include "absl/strings/string_view.h"

namespace psa {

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
