#ifndef PSA_KVSTORE_DAEMON_DISK_CACHE_H_
#define PSA_KVSTORE_DAEMON_DISK_CACHE_H_

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "kvstore/daemon/cache_folder.h"
#include "kvstore/format/disk_format.h"
#include "psa/v1/cache.pb.h"

namespace psa::kvstore {

// The kvstore's side of the disk tier: which record holds what, and which goes
// next. Workers read and write the records themselves.
//
// Nothing is synced. After a crash the index and the blocks may disagree in any
// way, and the checksums then turn a wrong record into a missing one. Not
// thread-safe.
class DiskCache {
 public:
  // `folder` must outlive the result.
  static absl::StatusOr<std::unique_ptr<DiskCache>> Open(
      CacheFolder& folder, const DiskFormat& format);

  // Holds an empty record, with its room on disk reserved. It evicts the least
  // recently used one if need be.
  absl::StatusOr<RecordId> Grant();
  // Lets a held record be found. Any other with its key is forgotten.
  void Seal(RecordId record, IndexEntry entry);
  // Stops a record from being found. It is reused once nobody holds it.
  void Forget(RecordId record);

  bool Has(const PrefixHash& key) const { return by_key_.contains(key); }
  struct Found {
    RecordId record;
    IndexEntry entry;
  };
  // Holds the record.
  std::optional<Found> Acquire(const PrefixHash& key);
  // Undoes one Grant or Acquire.
  void Release(RecordId record);

  v1::CacheReport Administer(const v1::CacheCommand& command);

  const DiskFormat& format() const { return format_; }
  int blocks_file() const { return files_.blocks.get(); }
  // In records.
  int64_t capacity() const { return capacity_; }
  int64_t used() const { return records_.size() - empty_.size(); }

 private:
  struct Record {
    std::optional<StripeName> name;
    int64_t last_used = 0;
    int refcount = 0;
    // Its place in `idle_`, while it has a name and no holder.
    uint64_t lru_key = 0;
  };

  DiskCache(CacheFolder& folder, const DiskFormat& format, CacheFiles files);

  absl::Status Load();
  std::optional<IndexEntry> ReadEntry(RecordId record) const;
  // Reserves the record's room in both files.
  absl::Status Allocate(RecordId record);
  // Files a record that nobody holds under `idle_` or `empty_`.
  void Shelve(RecordId record);
  void Evict(const v1::CacheCommand::Evict& command, v1::CacheReport& report);
  void Verify(uint64_t cursor, v1::CacheReport& report);

  CacheFolder& folder_;
  DiskFormat format_;
  CacheFiles files_;
  int64_t capacity_;
  // As far as the files reach.
  std::vector<Record> records_;
  absl::flat_hash_map<PrefixHash, RecordId> by_key_;
  std::set<RecordId> empty_;
  // The least recently used first.
  std::map<uint64_t, RecordId> idle_;
  uint64_t last_lru_key_ = 0;
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_DISK_CACHE_H_
