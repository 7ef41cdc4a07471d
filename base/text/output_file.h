#ifndef PSA_BASE_TEXT_OUTPUT_FILE_H_
#define PSA_BASE_TEXT_OUTPUT_FILE_H_

#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"

namespace psa {

// For before a long run: fails if `path` cannot be written, or is one of
// `inputs` under any name. It changes no file.
absl::Status CheckOutputFile(const std::string& path,
                             const std::vector<std::string>& inputs);

// Leaves the file with all of `bytes`, or else as it was. A device, a pipe, or
// a file that cannot be replaced is written in place.
absl::Status WriteOutputFile(const std::string& path, absl::string_view bytes);

}  // namespace psa

#endif  // PSA_BASE_TEXT_OUTPUT_FILE_H_
