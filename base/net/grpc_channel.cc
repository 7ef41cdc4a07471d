#include "base/net/grpc_channel.h"

#include "base/net/local_channel.h"
#include "base/status_macros.h"

namespace psa {
namespace {

absl::StatusOr<std::shared_ptr<grpc::Channel>> NewChannel(
    const std::string& target, const ClientTls& tls,
    grpc::ChannelArguments arguments) {
  arguments.SetMaxReceiveMessageSize(-1);
  if (!tls.enabled() || IsUnixTarget(target)) {
    return grpc::CreateCustomChannel(target, grpc::InsecureChannelCredentials(),
                                     arguments);
  }
  grpc::SslCredentialsOptions options;
  if (!tls.ca_path.empty()) {
    PSA_ASSIGN_OR_RETURN(options.pem_root_certs, ReadCertificates(tls.ca_path));
  }
  if (!tls.server_name.empty()) {
    arguments.SetSslTargetNameOverride(tls.server_name);
  }
  return grpc::CreateCustomChannel(target, grpc::SslCredentials(options),
                                   arguments);
}

}  // namespace

absl::StatusOr<std::shared_ptr<grpc::Channel>> NewClientChannel(
    const std::string& target, const ClientTls& tls) {
  return NewChannel(target, tls, DirectArguments());
}

absl::StatusOr<std::shared_ptr<grpc::Channel>> NewSchedulerChannel(
    const std::string& target, const ClientTls& tls) {
  grpc::ChannelArguments arguments = EagerArguments();
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveTime.count());
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveTimeout.count());
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return NewChannel(target, tls, arguments);
}

}  // namespace psa
