#ifndef PSA_MODEL_ERRORS_H_
#define PSA_MODEL_ERRORS_H_

#include <string>

#include "absl/status/status.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/string_view.h"

namespace psa::model {

// The input breaks the rules of its format.
template <typename... Parts>
absl::Status Malformed(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

// The input is sound, but asks for something that we do not do.
template <typename... Parts>
absl::Status Unsupported(const Parts&... parts) {
  return absl::UnimplementedError(absl::StrCat("unsupported ", parts...));
}

// The file ends inside `part`.
inline absl::Status Truncated(absl::string_view part) {
  return Malformed("the file is truncated: it ends before the end of ", part,
                   "; download it again");
}

// The file is no longer what was opened.
inline absl::Status Changed(absl::string_view path) {
  return absl::AbortedError(absl::StrCat(
      path,
      " has changed since the model was loaded; start again to load it as it "
      "is now"));
}

// Puts `place`, such as a file's path, before an error's message.
inline absl::Status Locate(absl::string_view place,
                           const absl::Status& status) {
  return {status.code(), absl::StrCat(place, ": ", status.message())};
}

// Makes a name from a file fit for a message: short, and in plain ASCII.
inline std::string Quoted(absl::string_view name) {
  constexpr size_t kLongest = 100;
  return absl::StrCat("\"", absl::CHexEscape(name.substr(0, kLongest)),
                      name.size() > kLongest ? "...\"" : "\"");
}

}  // namespace psa::model

#endif  // PSA_MODEL_ERRORS_H_
