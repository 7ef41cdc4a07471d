#ifndef PSA_SCHEDULER_JSON_API_BODY_H_
#define PSA_SCHEDULER_JSON_API_BODY_H_

#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"

namespace psa::scheduler {

// The object that is a request's body.
absl::StatusOr<JsonField> ParseBody(absl::string_view text);

// Gives `read` the body's object, and returns what it makes or the first error.
template <typename Read>
auto ReadBody(absl::string_view text, const Read& read)
    -> absl::StatusOr<decltype(read(std::declval<JsonField>()))> {
  PSA_ASSIGN_OR_RETURN(const JsonField body, ParseBody(text));
  auto result = read(body);
  PSA_RETURN_IF_ERROR(body.status());
  return result;
}

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_JSON_API_BODY_H_
