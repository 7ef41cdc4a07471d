#ifndef PSA_CLIENT_GRPC_ADDRESS_H_
#define PSA_CLIENT_GRPC_ADDRESS_H_

#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"

namespace psa::client {

// Where to dial `server`, which is a gRPC address or a server's HTTP URL. A URL
// is asked for the gRPC port of its host, and an https one turns `tls` on.
absl::StatusOr<std::string> FindGrpcAddress(const std::string& server,
                                            ClientTls& tls);

}  // namespace psa::client

#endif  // PSA_CLIENT_GRPC_ADDRESS_H_
