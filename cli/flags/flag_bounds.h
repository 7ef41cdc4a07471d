#ifndef PSA_CLI_FLAGS_FLAG_BOUNDS_H_
#define PSA_CLI_FLAGS_FLAG_BOUNDS_H_

#include <initializer_list>

#include "absl/status/status.h"
#include "absl/strings/str_format.h"

namespace psa::cli {

struct FlagBound {
  const char* flag;
  double value;
  double least;
  double most;
};

// Names the first flag that is out of its range.
inline absl::Status CheckBounds(std::initializer_list<FlagBound> bounds) {
  for (const auto& [flag, value, least, most] : bounds) {
    if (!(value >= least && value <= most)) {
      return absl::InvalidArgumentError(
          absl::StrFormat("--%s is %.10g; it must be from %.10g to %.10g", flag,
                          value, least, most));
    }
  }
  return absl::OkStatus();
}

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_FLAG_BOUNDS_H_
