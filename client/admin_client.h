#ifndef PSA_CLIENT_ADMIN_CLIENT_H_
#define PSA_CLIENT_ADMIN_CLIENT_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"
#include "psa/v1/admin.pb.h"

namespace psa::client {

// Calls a scheduler's AdminService. Each call blocks.
class AdminClient {
 public:
  struct Options {
    // A gRPC address or an HTTP URL. If empty, this user's one server on this
    // machine.
    std::string server;
    // If empty, this user's own server at that address is reached through its
    // Unix socket.
    std::string secret;
    ClientTls tls;
    // For each call.
    double timeout_seconds = 120;
  };

  static absl::StatusOr<std::unique_ptr<AdminClient>> Connect(Options options);

  virtual ~AdminClient() = default;

  virtual absl::StatusOr<v1::GetStatusResponse> GetStatus() = 0;
  virtual absl::StatusOr<v1::ListRequestsResponse> ListRequests() = 0;
  virtual absl::StatusOr<v1::CancelRequestResponse> Cancel(
      const std::string& id) = 0;
  virtual absl::StatusOr<v1::DrainResponse> Drain(
      const v1::DrainRequest& request) = 0;
  // `timeout_seconds` replaces the options'.
  virtual absl::StatusOr<v1::CacheReport> RunCacheCommand(
      const std::string& worker, const v1::CacheCommand& command,
      double timeout_seconds) = 0;
};

}  // namespace psa::client

#endif  // PSA_CLIENT_ADMIN_CLIENT_H_
