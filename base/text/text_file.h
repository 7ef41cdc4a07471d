#ifndef PSA_BASE_TEXT_TEXT_FILE_H_
#define PSA_BASE_TEXT_TEXT_FILE_H_

#include <cstddef>
#include <functional>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa {

inline constexpr size_t kMaxTextFileBytes = size_t{256} << 20;

// Hears of a guess that the user should know of.
using OnWarning = std::function<void(absl::string_view)>;

// Reads a user's text file of at most kMaxTextFileBytes, and decodes it as
// below. "-" is standard input.
absl::StatusOr<std::string> ReadTextFile(const std::string& path,
                                         const OnWarning& on_warning = nullptr);

// Gives UTF-8 with "\n" at the ends of lines, and no byte order mark. `bytes`
// may be UTF-8, or UTF-16 or UTF-32 with a mark. If there is someone to warn,
// they may also be Windows-1252. An error begins with `name`, and says what the
// bytes are and what to do.
absl::StatusOr<std::string> DecodeText(absl::string_view name,
                                       absl::string_view bytes,
                                       const OnWarning& on_warning = nullptr);

// Whether ReadTextFile takes `path` for standard input.
bool IsStandardInput(absl::string_view path);

// Waits for bytes, even if `fd` is non-blocking, and appends them. Returns
// false at the end of the input.
absl::StatusOr<bool> ReadSome(int fd, absl::string_view name,
                              std::string& bytes);

}  // namespace psa

#endif  // PSA_BASE_TEXT_TEXT_FILE_H_
