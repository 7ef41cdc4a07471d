#ifndef PSA_BASE_TEXT_FILE_KIND_H_
#define PSA_BASE_TEXT_FILE_KIND_H_

#include <optional>

#include "absl/strings/string_view.h"

namespace psa {

// If `bytes` are of a well-known kind that is not text, says which, and how to
// get text from it: "a PDF; extract its text first, as with pdftotext".
std::optional<absl::string_view> DescribeIfNotText(absl::string_view bytes);

}  // namespace psa

#endif  // PSA_BASE_TEXT_FILE_KIND_H_
