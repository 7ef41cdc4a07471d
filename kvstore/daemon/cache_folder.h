#ifndef PSA_KVSTORE_DAEMON_CACHE_FOLDER_H_
#define PSA_KVSTORE_DAEMON_CACHE_FOLDER_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"
#include "kvstore/daemon/store_options.h"
#include "kvstore/format/disk_format.h"

namespace psa::kvstore {

std::string DefaultSpillFolder();

// One model's cache.
struct CacheFiles {
  FileDescriptor index;
  // Open for direct I/O, where the file system can do that with slots.
  FileDescriptor blocks;
  // For messages.
  std::string path;
};

// The folder of the disk tier. As --cache-dir, it has a pair of files for each
// model and KV type, which share one bound, and it is locked while this object
// lives. Otherwise the files have no names, and vanish with their last user.
class CacheFolder {
 public:
  static absl::StatusOr<std::unique_ptr<CacheFolder>> Open(
      const StoreOptions& options);

  // Whether --cache-dir has any blocks of this identity.
  bool Holds(const PrefixHash& identity) const;

  // Makes the files, private to this user, if they are missing.
  absl::StatusOr<CacheFiles> OpenFiles(const DiskFormat& format);

  // Deletes other models' caches, the least recently used first, until they and
  // `bytes` of the one last opened are within the bound.
  void MakeRoom(int64_t bytes);

  int64_t max_bytes() const { return max_bytes_; }
  bool persistent() const { return lock_.valid(); }

 private:
  struct Cache {
    int64_t last_used = 0;
    std::string stem;
    int64_t bytes = 0;
  };

  explicit CacheFolder(std::string path) : path_(std::move(path)) {}

  absl::Status Lock();
  // The most recently used first.
  std::vector<Cache> ListCaches() const;
  absl::StatusOr<FileDescriptor> OpenNamed(const std::string& name) const;
  absl::StatusOr<FileDescriptor> OpenNameless() const;
  bool AllowsDirectIo(int slot_bytes) const;

  std::string path_;
  FileDescriptor lock_;
  int64_t max_bytes_ = 0;
  std::vector<Cache> others_;
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_CACHE_FOLDER_H_
