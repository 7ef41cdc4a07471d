// Errors that blame one field of a request, so that an API can point at it.

#ifndef PSA_BASE_TEXT_FIELD_ERROR_H_
#define PSA_BASE_TEXT_FIELD_ERROR_H_

#include <optional>
#include <string>

#include "absl/status/status.h"
#include "absl/strings/cord.h"
#include "absl/strings/str_cat.h"

namespace psa {

inline constexpr char kFieldPayload[] = "psa/field";

// An InvalidArgument error that reads "`field` problem".
template <typename... Words>
absl::Status FieldError(absl::string_view field, const Words&... problem) {
  absl::Status status =
      absl::InvalidArgumentError(absl::StrCat("`", field, "` ", problem...));
  status.SetPayload(kFieldPayload, absl::Cord(field));
  return status;
}

inline std::optional<std::string> BlamedField(const absl::Status& status) {
  const auto field = status.GetPayload(kFieldPayload);
  if (!field) return std::nullopt;
  return std::string(*field);
}

}  // namespace psa

#endif  // PSA_BASE_TEXT_FIELD_ERROR_H_
