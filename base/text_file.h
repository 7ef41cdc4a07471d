#ifndef PSA_BASE_TEXT_FILE_H_
#define PSA_BASE_TEXT_FILE_H_

#include <cstddef>
#include <string>

#include "absl/status/statusor.h"

namespace psa {

inline constexpr size_t kMaxTextFileBytes = size_t{256} << 20;

// Reads a user's text file, or a pipe such as /dev/stdin, of at most
// kMaxTextFileBytes. It may be UTF-8, or UTF-16 or UTF-32 with a byte order
// mark. The result is UTF-8 without the mark, and with "\n" for "\r\n". An
// error names the file, and the line if the encoding is at fault.
absl::StatusOr<std::string> ReadTextFile(const std::string& path);

}  // namespace psa

#endif  // PSA_BASE_TEXT_FILE_H_
