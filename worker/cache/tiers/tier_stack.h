#ifndef PSA_WORKER_CACHE_TIERS_TIER_STACK_H_
#define PSA_WORKER_CACHE_TIERS_TIER_STACK_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <span>

#include "absl/status/statusor.h"
#include "base/mapping.h"
#include "kernels/gpu/gpu_driver.h"
#include "kvstore/client/store_link.h"
#include "worker/cache/block_pool.h"
#include "worker/cache/cache_options.h"
#include "worker/cache/tiers/disk_tier.h"
#include "worker/cache/tiers/host_tier.h"

namespace psa::worker {

// What a KV cache holds, and where it is computed.
struct CacheShape {
  // The hash of the model and the KV format.
  PrefixHash identity = {};
  int block_bytes = 0;
  StripeLayout stripe_layout;
  // Both null on the CPU. They must outlive the cache.
  kernels::GpuDriver* gpu_driver = nullptr;
  kernels::BlockMover* mover = nullptr;
  int gpu = 0;
};

// A worker's tiers, put together from what its kvstore hands over:
//
//   CPU   pool in RAM                         -> disk
//   GPU   pool on the GPU   -> pool in RAM    -> disk
class TierStack {
 public:
  // `link` must outlive the result.
  static absl::StatusOr<std::unique_ptr<TierStack>> Open(
      kvstore::StoreLink& link, const CacheShape& shape,
      const CacheOptions& options, DiskTier::NameOf name_of);

  BlockPool& pool() const { return *pool_; }
  SlotPool& slots() const { return *slots_; }
  // Returns null if there is no disk tier.
  DiskTier* disk() const { return disk_.get(); }
  bool persistent() const { return opened_.layout.persistent(); }
  // The tags of the slots in which earlier holders of the pool may have left
  // blocks.
  std::span<kvstore::SlotTag> kept_tags() const {
    return tags_.first(opened_.layout.kept_slots());
  }

  // The most bytes of stripes that can be behind the pool.
  int64_t bytes_behind() const;
  // The slots of all the pools.
  int64_t slot_count() const {
    return int64_t{opened_.layout.slots()} + opened_.layout.host_slots();
  }
  void EndDecodeStep();
  void WriteStats(v1::CacheStats& stats) const;

 private:
  TierStack() = default;

  void OpenDisk(kvstore::StoreLink& link, const kvstore::DiskFormat& format,
                const CacheOptions& options, DiskTier::NameOf name_of);
  // Takes the kvstore's pool if CUDA lets it be shared, and else makes its own.
  absl::Status OpenGpuPool(kvstore::StoreLink& link, const CacheShape& shape,
                           v1::FormatRequest request);
  absl::Status OpenHostTier(const CacheShape& shape,
                            const SlotPool::Memory& memory,
                            std::unique_ptr<EvictionPolicy> policy);

  kvstore::StoreLink::Opened opened_;
  std::optional<Mapping> memory_;
  std::span<kvstore::SlotTag> tags_;
  std::unique_ptr<DiskTier> disk_;

  // These are null on the CPU.
  std::unique_ptr<kernels::GpuPool> gpu_pool_;
  std::unique_ptr<PinnedSlots> host_slots_;
  std::unique_ptr<BlockPool> host_pool_;
  std::unique_ptr<HostTier> host_tier_;

  std::unique_ptr<SlotPool> slots_;
  std::unique_ptr<BlockPool> pool_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_TIER_STACK_H_
