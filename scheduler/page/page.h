// The chat page. It is a client of the HTTP API like any other, so its files
// need no key and tell nothing of the server.

#ifndef PSA_SCHEDULER_PAGE_PAGE_H_
#define PSA_SCHEDULER_PAGE_PAGE_H_

#include <optional>

#include "absl/strings/string_view.h"
#include "scheduler/http/server.h"

namespace psa::scheduler {

// The answer to a GET of `path`, if that is "/" or a file below "/static/".
std::optional<HttpPart> PagePart(absl::string_view path);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_PAGE_PAGE_H_
