#ifndef PSA_BASE_NET_LOCAL_CHANNEL_H_
#define PSA_BASE_NET_LOCAL_CHANNEL_H_

#include <memory>
#include <string>

#include "grpcpp/create_channel.h"
#include "grpcpp/security/credentials.h"

namespace psa {

// An `http_proxy` meant for the web must not be handed prompts and secrets.
inline grpc::ChannelArguments DirectArguments() {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return arguments;
}

// The server's own processes start together, so they try again after a tenth
// of the second that gRPC would wait.
inline grpc::ChannelArguments EagerArguments() {
  grpc::ChannelArguments arguments = DirectArguments();
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  return arguments;
}

// A channel between two processes of one node.
inline std::shared_ptr<grpc::Channel> NewLocalChannel(
    const std::string& target) {
  return grpc::CreateCustomChannel(target, grpc::InsecureChannelCredentials(),
                                   EagerArguments());
}

}  // namespace psa

#endif  // PSA_BASE_NET_LOCAL_CHANNEL_H_
