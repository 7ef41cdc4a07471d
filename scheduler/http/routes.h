#ifndef PSA_SCHEDULER_HTTP_ROUTES_H_
#define PSA_SCHEDULER_HTTP_ROUTES_H_

#include <memory>
#include <string>
#include <vector>

#include "scheduler/api/api.h"
#include "scheduler/http/server.h"

namespace psa::scheduler {

// The OpenAI-compatible routes, and those for probes and metrics. /metrics also
// shows what the `metrics_sockets` say. `api` must outlive the result.
std::unique_ptr<HttpHandler> NewHttpApi(
    const Api& api, std::vector<std::string> metrics_sockets);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_ROUTES_H_
