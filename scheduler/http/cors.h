// Cross-origin resource sharing, which lets a page in a browser call the
// server.

#ifndef PSA_SCHEDULER_HTTP_CORS_H_
#define PSA_SCHEDULER_HTTP_CORS_H_

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "scheduler/http/server.h"

namespace psa::scheduler {

// Opens `handler` to pages from `origins`, each of which is
// SCHEME://HOST[:PORT], or * for all. A preflight never reaches it.
absl::StatusOr<std::unique_ptr<HttpHandler>> WithCors(
    std::unique_ptr<HttpHandler> handler, std::vector<std::string> origins);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_CORS_H_
