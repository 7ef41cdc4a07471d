#ifndef PSA_KVSTORE_DAEMON_SERVER_H_
#define PSA_KVSTORE_DAEMON_SERVER_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "kvstore/daemon/store_options.h"
#include "psa/v1/kvstore.pb.h"

namespace psa::kvstore {

// The kvstore daemon: the sockets around a Store.
class KvStoreServer {
 public:
  // Serves KvStoreService at unix-abstract:`socket_name`, and a side socket for
  // each pool, until destroyed.
  static absl::StatusOr<std::unique_ptr<KvStoreServer>> Start(
      const std::string& socket_name, const StoreOptions& options);

  virtual ~KvStoreServer() = default;

  // Thread-safe.
  virtual v1::GetStatsResponse Stats() const = 0;
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_SERVER_H_
