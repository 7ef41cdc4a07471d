#ifndef PSA_BASE_LOCAL_CHANNEL_H_
#define PSA_BASE_LOCAL_CHANNEL_H_

#include <memory>
#include <string>

#include "grpcpp/create_channel.h"
#include "grpcpp/security/credentials.h"

namespace psa {

// A channel between the server's own processes. They start together, so it
// tries again after a tenth of the second that gRPC would wait, and it ignores
// any proxy that the environment names.
inline std::shared_ptr<grpc::Channel> NewLocalChannel(
    const std::string& target) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return grpc::CreateCustomChannel(target, grpc::InsecureChannelCredentials(),
                                   arguments);
}

}  // namespace psa

#endif  // PSA_BASE_LOCAL_CHANNEL_H_
