#include "scheduler/http/parts.h"

#include <utility>

#include "scheduler/json_api/reply_writer.h"

namespace psa::scheduler {

HttpPart JsonPart(std::string body, int status) {
  return {.status = status,
          .headers = {{"Content-Type", "application/json"}},
          .body = std::move(body)};
}

HttpPart ErrorPart(ErrorFormat format, const absl::Status& error,
                   std::optional<int> status) {
  const int code = status.value_or(HttpStatusOf(error));
  HttpPart part = JsonPart(format(code, error), code);
  if (code == 401) part.headers.emplace_back("WWW-Authenticate", "Bearer");
  if (code == 429 || code == 503) part.headers.emplace_back("Retry-After", "1");
  // The official clients would else send a request that kills workers twice
  // more.
  if (absl::IsInternal(error))
    part.headers.emplace_back("X-Should-Retry", "false");
  return part;
}

}  // namespace psa::scheduler
