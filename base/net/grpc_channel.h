// Channels that may leave the machine. They take messages of any size, and
// ignore `tls` for a Unix socket. Only unusable TLS files are an error.

#ifndef PSA_BASE_NET_GRPC_CHANNEL_H_
#define PSA_BASE_NET_GRPC_CHANNEL_H_

#include <chrono>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"

namespace grpc {
class Channel;
}

namespace psa {

// A scheduler and a worker each ping the other after this much silence, and
// hang up if the answer takes longer than the timeout. A worker that is in a
// step answers within 5 s, when gRPC's backup poller runs.
inline constexpr std::chrono::milliseconds kKeepaliveTime{5'000};
inline constexpr std::chrono::milliseconds kKeepaliveTimeout{15'000};

// A client's channel to a public API.
absl::StatusOr<std::shared_ptr<grpc::Channel>> NewClientChannel(
    const std::string& target, const ClientTls& tls);

// A worker's channel to its scheduler, which also notices a silent peer.
absl::StatusOr<std::shared_ptr<grpc::Channel>> NewSchedulerChannel(
    const std::string& target, const ClientTls& tls);

}  // namespace psa

#endif  // PSA_BASE_NET_GRPC_CHANNEL_H_
