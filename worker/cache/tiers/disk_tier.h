#ifndef PSA_WORKER_CACHE_TIERS_DISK_TIER_H_
#define PSA_WORKER_CACHE_TIERS_DISK_TIER_H_

#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/client/store_link.h"
#include "kvstore/format/disk_format.h"
#include "worker/cache/tiers/disk_io.h"
#include "worker/cache/tiers/tier.h"

namespace psa::worker {

// A worker's side of the disk tier. It moves blocks straight between slots and
// the records that the kvstore grants it, and checks every block that it loads.
class DiskTier : public Tier {
 public:
  // The most loads that may be under way.
  static constexpr int kMaxLoads = 256;

  // Asked when a stripe's write ends. Null if it is not to be shared.
  using NameOf = std::function<const kvstore::StripeName*(kvstore::StripeId)>;

  // The tier holds up to `quota` records for its own writes.
  DiskTier(kvstore::StoreLink& link, std::unique_ptr<DiskIo> io,
           const kvstore::DiskFormat& format, int64_t quota, NameOf name_of);
  // Waits for the transfers that are under way.
  ~DiskTier() override;

  bool Store(kvstore::StripeId stripe, int band,
             std::span<const std::byte* const> blocks) override;
  void Load(kvstore::BlockId block, std::byte* to) override;
  // Bind must have been called for the stripe.
  void Adopt(kvstore::StripeId /*stripe*/, int /*band*/) override {}
  void Drop(kvstore::StripeId stripe) override;
  bool Poll(bool wait, Completions& completions) override;

  // Which of `keys` the kvstore has.
  absl::StatusOr<std::vector<bool>> Probe(std::span<const PrefixHash> keys);
  // Holds the records of `keys`, up to the first that is gone. Bind each.
  absl::StatusOr<std::vector<v1::SealedRecord>> Acquire(
      std::span<const PrefixHash> keys);
  void Bind(kvstore::StripeId stripe, const v1::SealedRecord& record);

  // Tells the kvstore of the records that were sealed, dropped and damaged.
  // Also tries again to store, after a refusal.
  absl::Status Report();

  bool Holds(kvstore::StripeId stripe) const {
    return stripe < records_.size() && records_[stripe].has_value();
  }
  // Whether a Store was refused for want of a record.
  bool full() const { return full_; }
  bool over_quota() const { return held_ > quota_; }
  // Why it last could not store; empty if it always could.
  const std::string& trouble() const { return trouble_; }

  int64_t capacity_bytes() const { return quota_ * format_.record_bytes(); }
  int64_t used_bytes() const { return held_ * format_.record_bytes(); }
  int64_t blocks_damaged() const { return blocks_damaged_; }

 private:
  struct Transfer : DiskRequest {
    // The blocks, which are adjacent on disk.
    std::vector<kvstore::BlockId> blocks;
  };
  struct PendingLoad {
    int64_t offset;
    kvstore::BlockId block;
    std::byte* to;
  };

  std::optional<kvstore::RecordId> TakeRecord();
  void Occupy(kvstore::StripeId stripe, kvstore::RecordId record);
  Transfer& NewTransfer(bool write, int64_t offset);
  void AddPart(Transfer& transfer, kvstore::BlockId block,
               const std::byte* memory) const;
  void BatchLoads();
  void EndLoad(const Transfer& transfer, Completions& completions);
  void EndWrite(const Transfer& transfer, Completions& completions);
  void Complain(const std::string& trouble);
  // Sends `request`, with all that is yet to be reported.
  absl::StatusOr<v1::ExchangeResponse> Exchange(v1::ExchangeRequest request);

  kvstore::StoreLink& link_;
  std::unique_ptr<DiskIo> io_;
  kvstore::DiskFormat format_;
  int64_t quota_;
  NameOf name_of_;

  // Each stripe's record, and each block's checksum.
  std::vector<std::optional<kvstore::RecordId>> records_;
  std::vector<uint64_t> checksums_;
  // Granted and yet unused; taken from the back.
  std::vector<kvstore::RecordId> spare_;
  int64_t held_ = 0;
  v1::ExchangeRequest unreported_;
  bool full_ = false;
  bool write_failed_ = false;
  std::string trouble_;

  std::deque<Transfer> transfers_;
  std::vector<Transfer*> unused_transfers_;
  std::vector<PendingLoad> pending_loads_;
  std::vector<DiskRequest*> unsubmitted_;
  std::vector<DiskRequest*> ended_;
  int64_t writes_ = 0;

  int64_t blocks_damaged_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_DISK_TIER_H_
