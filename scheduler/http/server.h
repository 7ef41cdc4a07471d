// A plain interface over Boost.Beast, whose headers stay in one file.

#ifndef PSA_SCHEDULER_HTTP_SERVER_H_
#define PSA_SCHEDULER_HTTP_SERVER_H_

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/net/tls.h"
#include "scheduler/listener.h"

namespace psa::scheduler {

struct HttpRequest {
  // HEAD arrives as GET.
  std::string method;
  // Without the query.
  std::string path;
  // Headers, each empty if absent.
  std::string authorization;
  std::string x_api_key;
  std::string origin;
  std::string access_control_request_headers;
  std::string body;
};

// A piece of a response. Only the first one's status and headers count. If the
// first is also the last the response has a length, and else it is streamed.
struct HttpPart {
  int status = 200;
  std::vector<std::pair<std::string, std::string>> headers;
  std::string body;
  bool last = true;
};

// A response that takes time. It is destroyed as soon as its client leaves.
class HttpResponse {
 public:
  virtual ~HttpResponse() = default;

  // The next part, or none for now. It must not block, and is not called while
  // the client has yet to take the part before.
  virtual std::optional<HttpPart> Next() = 0;
};

// A response that is ready.
std::unique_ptr<HttpResponse> Ready(HttpPart whole);

class HttpHandler {
 public:
  virtual ~HttpHandler() = default;

  // Sees a request before its body is read, on the thread that serves every
  // connection. What it returns is the whole answer.
  virtual std::optional<HttpPart> AnswerAtOnce(
      const HttpRequest& request) const = 0;

  // Takes the other requests, on a thread that it may keep busy. Any thread may
  // call `wake` to have the response's Next called again.
  virtual std::unique_ptr<HttpResponse> Answer(
      const HttpRequest& request, const std::function<void()>& wake) const = 0;

  // The answer to a request that the server itself refuses.
  virtual HttpPart Refusal(int status, absl::string_view cause) const = 0;
};

// Serves HTTP/1.1 within the bounds of limits.h. `handler` must outlive the
// result, and nothing may call a `wake` once the result is gone.
absl::StatusOr<std::unique_ptr<Listener>> ListenForHttp(
    const std::string& host, int port, const HttpHandler& handler,
    const ServerTls& tls = {});

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_SERVER_H_
