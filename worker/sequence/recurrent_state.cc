#include "worker/sequence/recurrent_state.h"

#include <algorithm>
#include <numeric>

#include "base/status_macros.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

RecurrentState::RecurrentState(BlockPool& pool, const CacheLayout& layout)
    : pool_(pool), layout_(layout) {
  for (int i = 0; i < layout.state_slots; ++i) slots_.emplace_back(pool);
  for (const CacheLayout::Page& page : layout.pages)
    pages_.push_back(
        reinterpret_cast<float*>(slots_[page.slot].data() + page.offset));
}

kvstore::BlockId RecurrentState::BlockOf(const StateCheckpoint& checkpoint,
                                         int slot) const {
  const int width = pool_.width();
  return checkpoint.stripes[slot / width].id() * width + slot % width;
}

void RecurrentState::CopyFrom(const RecurrentState& other,
                              kernels::Backend& backend) {
  for (size_t i = 0; i < slots_.size(); ++i)
    backend.Copy(other.slots_[i].data(), layout_.block_bytes, slots_[i].data());
}

void RecurrentState::Save(std::span<float* const> pages,
                          const StateCheckpoint& checkpoint,
                          kernels::Backend& backend) const {
  for (float* const& page : pages) {
    const auto [slot, offset, bytes] = layout_.pages[&page - pages_.data()];
    backend.Copy(page, bytes,
                 pool_.Address(BlockOf(checkpoint, slot)) + offset);
  }
}

absl::StatusOr<bool> RecurrentState::Restore(const StateCheckpoint& checkpoint,
                                             kernels::Backend& backend) {
  std::vector<int32_t> order(slots_.size());
  std::iota(order.begin(), order.end(), 0);
  std::vector<kvstore::BlockId> blocks(slots_.size());
  for (const int32_t slot : order) blocks[slot] = BlockOf(checkpoint, slot);

  BlockLoader loader(pool_);
  loader.Start(/*readers=*/1, /*scan=*/true);
  for (int next = 0;;) {
    const auto rest = std::span(order).subspan(next);
    const BlockLoader::Demand demand = {blocks, rest,
                                        static_cast<int>(rest.size()), next};
    const BlockLoader::Round round = loader.Next({&demand, 1});
    if (round.empty()) break;
    for (const std::byte* block : round[0])
      backend.Copy(block, layout_.block_bytes, slots_[next++].data());
  }
  PSA_RETURN_IF_ERROR(loader.status());
  return std::ranges::none_of(checkpoint.stripes, [&](const StripeRef& stripe) {
    return pool_.damaged(stripe.id());
  });
}

}  // namespace psa::worker
