// Conversions between the two status types, whose codes are the same numbers.

#ifndef PSA_BASE_NET_GRPC_STATUS_H_
#define PSA_BASE_NET_GRPC_STATUS_H_

#include <string>

#include "absl/status/status.h"
#include "grpcpp/support/status.h"

namespace psa {

inline grpc::Status ToGrpc(const absl::Status& status) {
  return {static_cast<grpc::StatusCode>(status.code()),
          std::string(status.message())};
}

inline absl::Status FromGrpc(const grpc::Status& status) {
  return {static_cast<absl::StatusCode>(status.error_code()),
          status.error_message()};
}

}  // namespace psa

#endif  // PSA_BASE_NET_GRPC_STATUS_H_
