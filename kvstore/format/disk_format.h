// The bytes of the disk cache's index, which docs/cache.md specifies.

#ifndef PSA_KVSTORE_FORMAT_DISK_FORMAT_H_
#define PSA_KVSTORE_FORMAT_DISK_FORMAT_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "kvstore/format/stripe.h"

namespace psa::kvstore {

// Of a block, and of the index's own parts: XXH3, 64 bits.
uint64_t Checksum(const void* data, size_t bytes, uint64_t seed = 0);

// Describes one record.
struct IndexEntry {
  StripeName name;
  // One for each block.
  std::vector<uint64_t> checksums;
  // Seconds since 1970. It changes in place, so no checksum covers it.
  int64_t last_used = 0;
};

struct DiskFormat {
  static constexpr uint32_t kVersion = 1;
  static constexpr int kHeaderBytes = 64;

  // Of the model and the KV format.
  PrefixHash identity = {};
  int stripe_blocks = 0;
  int block_bytes = 0;
  int slot_bytes = 0;

  bool operator==(const DiskFormat&) const = default;

  int64_t record_bytes() const { return int64_t{stripe_blocks} * slot_bytes; }
  int64_t entry_bytes() const { return 64 + 8 * int64_t{stripe_blocks}; }
  int64_t EntryOffset(RecordId record) const {
    return kHeaderBytes + record * entry_bytes();
  }
  int64_t LastUsedOffset(RecordId record) const {
    return EntryOffset(record + 1) - 8;
  }

  std::string Header() const;
  // DataLoss for a header that is damaged or another cache's, and
  // FailedPrecondition for a sound one of a later version.
  absl::Status CheckHeader(absl::string_view header) const;

  std::string Encode(const IndexEntry& entry) const;
  std::string VoidEntry() const { return std::string(entry_bytes(), 0); }
  // None for an entry that is void, damaged or another cache's.
  std::optional<IndexEntry> Decode(absl::string_view bytes) const;
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_FORMAT_DISK_FORMAT_H_
