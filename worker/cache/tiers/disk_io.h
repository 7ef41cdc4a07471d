#ifndef PSA_WORKER_CACHE_TIERS_DISK_IO_H_
#define PSA_WORKER_CACHE_TIERS_DISK_IO_H_

#include <sys/uio.h>

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"

namespace psa::worker {

// One read or write of adjacent bytes in a file.
struct DiskRequest {
  bool write = false;
  int64_t offset = 0;
  std::vector<iovec> parts;
  // Set when it ends: the bytes moved, or a negated errno.
  int64_t result = 0;
};

// Reads and writes one file in the background. Requests end in any order, and
// must all have been reaped before this is destroyed. Not thread-safe.
class DiskIo {
 public:
  // The most requests under way.
  static constexpr int kDepth = 512;

  virtual ~DiskIo() = default;

  virtual void Submit(std::span<DiskRequest* const> requests) = 0;
  // Adds the requests that have ended; with `wait`, at least one.
  virtual void Reap(bool wait, std::vector<DiskRequest*>& ended) = 0;
};

// Through io_uring, which many containers forbid. If it fails later on, threads
// take over.
//
// The kernel finishes a killed process's reads after it has closed its files.
// The ring therefore refers to `lease` too, unless that is -1, so that the
// memory is not leased again while a read may still land in it.
absl::StatusOr<std::unique_ptr<DiskIo>> NewRingIo(int file, int lease);

// Through blocking calls on threads of its own.
std::unique_ptr<DiskIo> NewThreadedIo(int file);

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_DISK_IO_H_
