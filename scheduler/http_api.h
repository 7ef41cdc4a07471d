#ifndef PSA_SCHEDULER_HTTP_API_H_
#define PSA_SCHEDULER_HTTP_API_H_

#include <memory>

#include "scheduler/api.h"
#include "scheduler/http_server.h"

namespace psa {

// The OpenAI-compatible routes. `api` must outlive the result.
std::unique_ptr<HttpHandler> NewHttpApi(const Api& api);

}  // namespace psa

#endif  // PSA_SCHEDULER_HTTP_API_H_
