#ifndef PSA_KVSTORE_SERVER_H_
#define PSA_KVSTORE_SERVER_H_

#include <cstdint>
#include <memory>
#include <string>

#include "absl/status/statusor.h"

namespace psa {

// The kvstore daemon. It owns the KV pool, an anonymous file that vanishes with
// the last process that holds it, and leases it to one worker at a time.
class KvStoreServer {
 public:
  // Serves KvStoreService at unix-abstract:`socket_name`, and the side socket,
  // until destroyed. A pool of 0 bytes is sized by what is free when it is
  // leased.
  static absl::StatusOr<std::unique_ptr<KvStoreServer>> Start(
      const std::string& socket_name, int64_t pool_bytes);

  virtual ~KvStoreServer() = default;
};

}  // namespace psa

#endif  // PSA_KVSTORE_SERVER_H_
