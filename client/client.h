#ifndef PSA_CLIENT_CLIENT_H_
#define PSA_CLIENT_CLIENT_H_

#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"
#include "psa/v1/generation.pb.h"

namespace psa::client {

// Calls a scheduler's gRPC API. Thread-safe; each call blocks its thread. A
// server that cannot be reached is an Unavailable error that names it.
class Client {
 public:
  // `server` is HOST:PORT, any other gRPC target, or the server's HTTP URL. It
  // is dialled at the first call. `api_key` may be empty.
  static absl::StatusOr<std::unique_ptr<Client>> Dial(
      const std::string& server, const std::string& api_key,
      ClientTls tls = {});

  virtual ~Client() = default;

  // Is given each event but the summary, and returns whether to go on.
  using OnEvent = std::function<bool(const v1::GenerateStreamResponse&)>;

  // Streams a reply into `on_event`, and returns its summary. A reply that
  // `on_event` or CancelAll stopped is a Cancelled error.
  virtual absl::StatusOr<v1::Summary> Generate(
      const v1::GenerateRequest& request, const OnEvent& on_event) = 0;

  // Stops the calls of Generate that other threads are in, even those that
  // still wait for an event. Later calls are not affected.
  virtual void CancelAll() = 0;

  virtual absl::StatusOr<v1::TokenizeResponse> Tokenize(
      const v1::TokenizeRequest& request) = 0;
  virtual absl::StatusOr<v1::DetokenizeResponse> Detokenize(
      const v1::DetokenizeRequest& request) = 0;
  virtual absl::StatusOr<v1::GetModelResponse> GetModel() = 0;
};

}  // namespace psa::client

#endif  // PSA_CLIENT_CLIENT_H_
