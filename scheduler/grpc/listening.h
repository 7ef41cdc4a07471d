// What the scheduler's gRPC servers have in common.

#ifndef PSA_SCHEDULER_GRPC_LISTENING_H_
#define PSA_SCHEDULER_GRPC_LISTENING_H_

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/net/tls.h"
#include "base/status_macros.h"
#include "grpcpp/completion_queue.h"
#include "grpcpp/resource_quota.h"
#include "grpcpp/security/server_credentials.h"
#include "grpcpp/server_builder.h"
#include "grpcpp/server_context.h"
#include "scheduler/limits.h"

namespace psa::scheduler {

// A connection is closed once it has had no call for `idle_timeout`. `*port` is
// set when the server is built.
inline absl::Status ListenAt(const std::string& target, const ServerTls& tls,
                             std::chrono::milliseconds idle_timeout,
                             grpc::ServerBuilder& builder, int* port) {
  // Else a second server on the port would silently take half of the calls.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  for (const char* timeout : {GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS,
                              GRPC_ARG_MAX_CONNECTION_IDLE_MS}) {
    builder.AddChannelArgument(timeout, static_cast<int>(idle_timeout.count()));
  }
  // The bytes are those of messages that are still arriving.
  builder.SetResourceQuota(grpc::ResourceQuota()
                               .SetMaxThreads(kMaxGrpcThreads)
                               .Resize(2 * kMaxBytesInFlight));
  auto credentials = grpc::InsecureServerCredentials();
  if (tls.enabled() && !IsUnixTarget(target)) {
    PSA_ASSIGN_OR_RETURN(const TlsIdentity identity, ReadTlsIdentity(tls));
    grpc::SslServerCredentialsOptions options;
    options.pem_key_cert_pairs.push_back({identity.key, identity.cert});
    credentials = grpc::SslServerCredentials(options);
  }
  builder.AddListeningPort(target, credentials, port);
  return absl::OkStatus();
}

// Every tag on a completion queue is one of these, made with `new`.
using Completion = std::function<void(bool ok)>;

// Runs and deletes the tags, until the queue is shut down.
inline void RunCompletions(grpc::CompletionQueue& queue) {
  void* tag = nullptr;
  for (bool ok = false; queue.Next(&tag, &ok);) {
    const std::unique_ptr<Completion> run(static_cast<Completion*>(tag));
    (*run)(ok);
  }
}

// Empty if the call has none.
inline absl::string_view AuthorizationOf(const grpc::ServerContext& context) {
  const auto header = context.client_metadata().find("authorization");
  if (header == context.client_metadata().end()) return "";
  return {header->second.data(), header->second.size()};
}

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_GRPC_LISTENING_H_
