#ifndef PSA_KVSTORE_DAEMON_STORE_H_
#define PSA_KVSTORE_DAEMON_STORE_H_

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/mutex.h"
#include "kvstore/daemon/cache_folder.h"
#include "kvstore/daemon/disk_cache.h"
#include "kvstore/daemon/leased_pool.h"
#include "kvstore/daemon/store_options.h"
#include "psa/v1/kvstore.pb.h"

namespace psa::kvstore {

// All that a kvstore owns, without its sockets: a pool for each worker, and the
// disk tier that they share. See kvstore.proto. Thread-safe.
class Store {
 public:
  static absl::StatusOr<std::unique_ptr<Store>> Open(
      const StoreOptions& options);

  struct Lease {
    std::string secret;
    // Stays this object's.
    int memory;
  };
  absl::StatusOr<Lease> BeginLease(int pool);
  // Only once the holder can touch neither its memory nor its records again.
  void EndLease(int pool);

  absl::StatusOr<v1::FindCacheResponse> FindCache(
      const v1::FindCacheRequest& request);

  struct Formatted {
    int pool;
    v1::FormatResponse response;
    // Invalid without a disk tier.
    FileDescriptor blocks_file;
    // Null unless the pool is on a GPU.
    const kernels::GpuPool* gpu_pool;
  };
  absl::StatusOr<Formatted> Format(const v1::FormatRequest& request);
  absl::StatusOr<v1::GrantResponse> Grant(const v1::GrantRequest& request);
  absl::StatusOr<v1::ReleaseResponse> Release(
      const v1::ReleaseRequest& request);
  absl::StatusOr<v1::ExchangeResponse> Exchange(
      const v1::ExchangeRequest& request);
  absl::StatusOr<v1::AdministerResponse> Administer(
      const v1::AdministerRequest& request);
  v1::GetStatsResponse Stats() const;

 private:
  struct Tenant {
    LeasedPool pool;
    bool uses_disk = false;
    // How often it holds each record.
    std::map<RecordId, int> records;
  };

  explicit Store(const StoreOptions& options)
      : options_(options), tenants_(options.pools) {}

  absl::StatusOr<Tenant*> Holder(const std::string& secret)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::StatusOr<Tenant*> DiskUser(const std::string& secret)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status OpenDisk(const v1::FormatRequest& request)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // An equal share, among the pools that are yet to be sized.
  int64_t FreeRamFor(const Tenant& tenant) const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status TakeBack(const v1::ExchangeRequest& request, Tenant& tenant)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status HandOut(const v1::ExchangeRequest& request, Tenant& tenant,
                       v1::ExchangeResponse& response)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  mutable Mutex mutex_;
  StoreOptions options_;
  std::vector<Tenant> tenants_ ABSL_GUARDED_BY(mutex_);
  // Null without a disk tier.
  std::unique_ptr<CacheFolder> folder_ ABSL_GUARDED_BY(mutex_);
  // Null until a worker has said what it stores.
  std::unique_ptr<DiskCache> disk_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_STORE_H_
