#include "worker/cache/tiers/tier_stack.h"

#include <algorithm>
#include <limits>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

v1::TierStats& AddPool(const char* name, const BlockPool& pool,
                       v1::CacheStats& stats) {
  const SlotPool& slots = pool.slots();
  v1::TierStats& tier = *stats.add_tiers();
  tier.set_name(name);
  tier.set_capacity_bytes(slots.capacity() * slots.slot_bytes());
  tier.set_used_bytes(slots.used() * slots.slot_bytes());
  for (const PoolStats::Layer& layer : pool.stats().layers) {
    tier.set_hits(tier.hits() + layer.hits);
    tier.set_misses(tier.misses() + layer.misses);
  }
  return tier;
}

}  // namespace

absl::StatusOr<std::unique_ptr<TierStack>> TierStack::Open(
    kvstore::StoreLink& link, const CacheShape& shape,
    const CacheOptions& options, DiskTier::NameOf name_of) {
  PSA_ASSIGN_OR_RETURN(auto policy, NewEvictionPolicy(options.eviction));
  const bool on_gpu = shape.mover != nullptr;
  const kvstore::DiskFormat format{shape.identity, shape.stripe_layout.width,
                                   shape.block_bytes,
                                   kvstore::SlotBytesFor(shape.block_bytes)};
  const int64_t slot_bytes = format.slot_bytes;
  v1::FormatRequest request;
  request.set_slot_bytes(slot_bytes);
  request.mutable_stripes()->set_identity(std::string(BytesOf(shape.identity)));
  request.mutable_stripes()->set_block_bytes(shape.block_bytes);
  request.mutable_stripes()->set_stripe_blocks(shape.stripe_layout.width);

  std::unique_ptr<TierStack> stack(new TierStack);
  if (on_gpu) {
    PSA_RETURN_IF_ERROR(stack->OpenGpuPool(link, shape, request));
  } else {
    PSA_ASSIGN_OR_RETURN(stack->opened_, link.Open(request));
  }
  const v1::FormatResponse& layout = stack->opened_.layout;
  const int64_t slots = layout.slots();
  const int64_t ram_bytes = (on_gpu ? layout.host_slots() : slots) * slot_bytes;
  PSA_ASSIGN_OR_RETURN(
      Mapping mapping,
      Mapping::Shared(stack->opened_.memory.get(),
                      ram_bytes + slots * sizeof(kvstore::SlotTag)));
  Mapping& memory = stack->memory_.emplace(std::move(mapping));
  stack->tags_ = {
      reinterpret_cast<kvstore::SlotTag*>(memory.data() + ram_bytes),
      layout.slots()};
  if (layout.records() > 0)
    stack->OpenDisk(link, format, options, std::move(name_of));

  SlotPool::Memory pool{memory.data(), slots, slot_bytes,
                        [&memory](int64_t bytes) { memory.WillUse(bytes); }};
  Tier* behind = stack->disk();
  if (on_gpu) {
    PSA_ASSIGN_OR_RETURN(auto host_policy, NewEvictionPolicy(options.eviction));
    PSA_RETURN_IF_ERROR(stack->OpenHostTier(
        shape, {memory.data(), layout.host_slots(), slot_bytes},
        std::move(host_policy)));
    pool = {stack->opened_.gpu_memory, slots, slot_bytes};
    behind = stack->host_tier_.get();
  }
  stack->slots_ = std::make_unique<SlotPool>(pool, &link);
  BlockPoolOptions pool_options = {
      .write_through = layout.persistent(),
      // One gather takes all the blocks that the readers have pinned.
      .max_loads =
          on_gpu ? std::numeric_limits<int>::max() : DiskTier::kMaxLoads,
      .max_blocks_ahead = options.max_blocks_ahead,
      .records_moves = on_gpu};
  if (layout.has_max_cached_slots())
    pool_options.max_idle_slots = layout.max_cached_slots();
  stack->pool_ = std::make_unique<BlockPool>(
      *stack->slots_, behind,
      options.new_evictor ? options.new_evictor(std::move(policy))
                          : std::make_unique<Evictor>(std::move(policy)),
      shape.stripe_layout, pool_options, stack->tags_);
  return stack;
}

void TierStack::OpenDisk(kvstore::StoreLink& link,
                         const kvstore::DiskFormat& format,
                         const CacheOptions& options,
                         DiskTier::NameOf name_of) {
  const int file = opened_.blocks_file.get();
  std::unique_ptr<DiskIo> io;
  if (options.io_uring) {
    auto ring = NewRingIo(file, link.lifeline());
    if (ring.ok()) {
      io = *std::move(ring);
    } else {
      Log(LogLevel::kInfo, absl::StrCat(ring.status().message(),
                                        "; threads will read the disk"));
    }
  }
  if (io == nullptr) io = NewThreadedIo(file);
  if (options.wrap_io) io = options.wrap_io(std::move(io));
  disk_ =
      std::make_unique<DiskTier>(link, std::move(io), format,
                                 opened_.layout.records(), std::move(name_of));
}

absl::Status TierStack::OpenGpuPool(kvstore::StoreLink& link,
                                    const CacheShape& shape,
                                    v1::FormatRequest request) {
  kernels::GpuDriver& driver = *shape.gpu_driver;
  request.set_gpu(shape.gpu);
  const auto share = [&]() -> absl::Status {
    PSA_ASSIGN_OR_RETURN(opened_, link.Open(request));
    if (opened_.gpu_memory != nullptr) return absl::OkStatus();
    PSA_ASSIGN_OR_RETURN(
        gpu_pool_, driver.OpenPool(shape.gpu, opened_.layout.gpu_handle()));
    return absl::OkStatus();
  };
  if (const absl::Status shared = share(); !shared.ok()) {
    // The kvstore frees what it did allocate.
    PSA_ASSIGN_OR_RETURN(const int64_t free, driver.FreeBytes(shape.gpu));
    request.set_own_gpu_bytes(free +
                              opened_.layout.slots() * request.slot_bytes());
    PSA_ASSIGN_OR_RETURN(opened_, link.Open(request));
    PSA_ASSIGN_OR_RETURN(
        gpu_pool_, driver.AllocatePool(shape.gpu, opened_.layout.slots() *
                                                      request.slot_bytes()));
    Log(LogLevel::kWarning,
        absl::StrCat(
            shared.message(),
            "; the worker keeps its own pool, which a restart empties"));
  }
  if (gpu_pool_ != nullptr) opened_.gpu_memory = gpu_pool_->data();
  return absl::OkStatus();
}

absl::Status TierStack::OpenHostTier(const CacheShape& shape,
                                     const SlotPool::Memory& memory,
                                     std::unique_ptr<EvictionPolicy> policy) {
  PSA_ASSIGN_OR_RETURN(
      host_slots_,
      PinnedSlots::Create(memory,
                          shape.stripe_layout.width + BlockPool::kReadSlots,
                          *shape.mover));
  host_pool_ = std::make_unique<BlockPool>(
      host_slots_->slots(), disk(),
      std::make_unique<Evictor>(std::move(policy)), shape.stripe_layout,
      BlockPoolOptions{.write_through = persistent(),
                       .max_loads = DiskTier::kMaxLoads});
  host_tier_ =
      std::make_unique<HostTier>(*host_pool_, *host_slots_, *shape.mover);
  return absl::OkStatus();
}

int64_t TierStack::bytes_behind() const {
  const int64_t host_stripes =
      host_slots_ != nullptr
          ? (host_slots_->most() - BlockPool::kReadSlots) / pool_->width()
          : 0;
  // Not their sum: a tier also holds what the one in front of it does.
  return std::max<int64_t>(host_stripes, opened_.layout.records()) *
         pool_->width() * slots_->slot_bytes();
}

void TierStack::EndDecodeStep() {
  // A GPU's pool keeps its own time.
  (host_pool_ != nullptr ? host_pool_ : pool_)->policy().OnStep();
}

void TierStack::WriteStats(v1::CacheStats& stats) const {
  const int64_t slot_bytes = slots_->slot_bytes();
  stats.set_stalled_seconds(pool_->stats().stalled.count());
  AddPool(host_pool_ != nullptr ? "gpu" : "ram", *pool_, stats);
  if (host_pool_ != nullptr) {
    v1::TierStats& ram = AddPool("ram", *host_pool_, stats);
    ram.set_capacity_bytes(host_slots_->most() * slot_bytes);
    ram.set_read_bytes(pool_->stats().blocks_loaded * slot_bytes);
    ram.set_written_bytes(pool_->stats().blocks_stored * slot_bytes);
  }
  if (disk_ == nullptr) return;
  const BlockPool& in_front = host_pool_ != nullptr ? *host_pool_ : *pool_;
  v1::TierStats& disk = *stats.add_tiers();
  disk.set_name("disk");
  disk.set_capacity_bytes(disk_->capacity_bytes());
  disk.set_used_bytes(disk_->used_bytes());
  disk.set_hits(in_front.stats().blocks_loaded - disk_->blocks_damaged());
  disk.set_misses(disk_->blocks_damaged());
  disk.set_read_bytes(in_front.stats().blocks_loaded * slot_bytes);
  disk.set_written_bytes(in_front.stats().blocks_stored * slot_bytes);
  stats.set_damaged_blocks(disk_->blocks_damaged());
}

}  // namespace psa::worker
