#ifndef PSA_BASE_MAPPING_H_
#define PSA_BASE_MAPPING_H_

#include <cstddef>
#include <cstdint>
#include <memory>

#include "absl/status/statusor.h"

namespace psa {

inline constexpr int64_t kHugePageBytes = 2 << 20;

// Writable memory that starts on a huge page's boundary, and takes up RAM only
// as it is touched.
class Mapping {
 public:
  // Zeroed memory of this process, in huge pages where the system has them.
  static absl::StatusOr<Mapping> Private(int64_t bytes);
  // The first `bytes` of the file `fd`, shared with whoever else maps it.
  static absl::StatusOr<Mapping> Shared(int fd, int64_t bytes);

  // Says that the first `bytes` are about to be used. Shared memory gets huge
  // pages only when asked this way, and then takes up its RAM at once.
  void WillUse(int64_t bytes);

  std::byte* data() const { return data_; }
  int64_t size() const { return size_; }

 private:
  struct Unmap {
    size_t bytes;
    void operator()(void* address) const;
  };

  Mapping() = default;
  static absl::StatusOr<Mapping> Map(int64_t bytes, int flags, int fd);

  // Larger than the mapping, to leave room for aligning it.
  std::unique_ptr<void, Unmap> reservation_;
  std::byte* data_ = nullptr;
  int64_t size_ = 0;
  int64_t prepared_ = 0;
};

}  // namespace psa

#endif  // PSA_BASE_MAPPING_H_
