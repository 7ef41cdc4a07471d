// Whole responses in JSON.

#ifndef PSA_SCHEDULER_HTTP_PARTS_H_
#define PSA_SCHEDULER_HTTP_PARTS_H_

#include <optional>
#include <string>

#include "absl/status/status.h"
#include "scheduler/http/server.h"

namespace psa::scheduler {

// Writes an error in the form of one API.
using ErrorFormat = std::string (*)(int http_status, const absl::Status& error);

HttpPart JsonPart(std::string body, int status = 200);
// Without a `status`, it has the one for the error's code.
HttpPart ErrorPart(ErrorFormat format, const absl::Status& error,
                   std::optional<int> status = {});

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_PARTS_H_
