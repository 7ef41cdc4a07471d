#ifndef PSA_SCHEDULER_HTTP_ROUTES_H_
#define PSA_SCHEDULER_HTTP_ROUTES_H_

#include <memory>
#include <string>
#include <vector>

#include "scheduler/api/api.h"
#include "scheduler/http/server.h"

namespace psa::scheduler {

struct RouteOptions {
  // /metrics also shows what these say.
  std::vector<std::string> metrics_sockets;
  // The keys of a chat completion that hold its thoughts.
  std::vector<std::string> reasoning_keys;
};

// The routes of OpenAI's and Anthropic's APIs, and those for probes and
// metrics. `api` must outlive the result.
std::unique_ptr<HttpHandler> NewHttpApi(const Api& api, RouteOptions options);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_ROUTES_H_
