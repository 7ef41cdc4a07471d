#ifndef PSA_SCHEDULER_HTTP_ROUTES_H_
#define PSA_SCHEDULER_HTTP_ROUTES_H_

#include <functional>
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
  bool has_page = true;
  // /live tells it, so that a gRPC client needs only the server's URL.
  std::function<int()> grpc_port;
};

// The routes of OpenAI's and Anthropic's APIs, those for probes and
// metrics, and the page. `api` must outlive the result.
std::unique_ptr<HttpHandler> NewHttpApi(const Api& api, RouteOptions options);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_ROUTES_H_
