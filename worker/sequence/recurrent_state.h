#ifndef PSA_WORKER_SEQUENCE_RECURRENT_STATE_H_
#define PSA_WORKER_SEQUENCE_RECURRENT_STATE_H_

#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/backend.h"
#include "worker/cache/block_manager.h"
#include "worker/cache/cache_layout.h"

namespace psa::worker {

// A copy of a sequence's recurrent state, with one stripe for each of the
// layout's checkpoint bands.
struct StateCheckpoint {
  // The tokens that the state has seen.
  int length = 0;
  std::vector<StripeRef> stripes;
};

// What a sequence's recurrent layers hold, in slots that never leave the pool.
class RecurrentState {
 public:
  // Takes `layout.state_slots` slots, for which there must be room. `pool` and
  // `layout` must outlive this object.
  RecurrentState(BlockPool& pool, const CacheLayout& layout);

  // A layer's pages. They hold nothing of use while the sequence is empty.
  std::span<float* const> pages(int layer) const {
    return {pages_.data() + layout_.first_pages[layer],
            pages_.data() + layout_.first_pages[layer + 1]};
  }

  void CopyFrom(const RecurrentState& other, kernels::Backend& backend);
  // Writes some of one layer's pages() to a checkpoint whose stripes are new.
  void Save(std::span<float* const> pages, const StateCheckpoint& checkpoint,
            kernels::Backend& backend) const;
  // Loads the stripes if need be. Returns false if one turns out damaged.
  absl::StatusOr<bool> Restore(const StateCheckpoint& checkpoint,
                               kernels::Backend& backend);

 private:
  kvstore::BlockId BlockOf(const StateCheckpoint& checkpoint, int slot) const;

  BlockPool& pool_;
  const CacheLayout& layout_;
  std::vector<FixedSlot> slots_;
  std::vector<float*> pages_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_RECURRENT_STATE_H_
