#ifndef PSA_WORKER_SEQUENCE_BLOCK_TABLES_H_
#define PSA_WORKER_SEQUENCE_BLOCK_TABLES_H_

#include <deque>
#include <span>
#include <vector>

#include "kernels/backend.h"
#include "worker/cache/block_manager.h"
#include "worker/cache/cache_layout.h"
#include "worker/sequence/open_block_memory.h"

namespace psa::worker {

// The block table of one KV head in one layer.
struct BlockTable {
  // Null unless the KV type stores its sketches.
  std::byte* SketchOf(int index) const {
    return sketches.empty() ? nullptr : sketches[index];
  }
  // Of `blocks[index]`, which is in the slot at `slot`.
  kernels::BlockView View(int index, const std::byte* slot) const {
    return layout.View(slot + offset, SketchOf(index));
  }
  // The summaries of the sequence's kind, whether built or stored.
  std::span<std::byte* const> ranking() const {
    return summary != nullptr ? summaries : sketches;
  }

  // How many tokens a query sees; 0 for all.
  int window = 0;
  kernels::BlockLayout layout;
  // It lies as an f16 block does, with its values after its keys.
  kernels::OpenBlock open;
  // The sealed blocks still held, oldest first, and the index of the first.
  std::vector<kvstore::BlockId> blocks;
  int first_block = 0;
  // Where in each block's slot this head's bytes begin.
  int offset = 0;
  // Where each block's stored sketch lies, if the KV type has those.
  std::vector<std::byte*> sketches;
  // Null for a head that builds no summaries.
  const kernels::Summary* summary = nullptr;
  // Where each block's summary lies. Only the first `summarized` are written.
  std::vector<std::byte*> summaries;
  int summarized = 0;
};

// A sequence's block tables, and its references to the stripes that they name.
//
// Every table ends at the same block. The heads of a band begin at the same
// block too, and have one block, or one sketch, for each of the band's stripes.
class BlockTables {
 public:
  // The references must outlive this object.
  BlockTables(BlockManager& manager, const CacheLayout& layout,
              OpenBlockMemory::Lease open_memory,
              const kernels::Summary* summary);
  BlockTables(const BlockTables&) = delete;
  BlockTables& operator=(const BlockTables&) = delete;
  ~BlockTables();

  std::span<BlockTable> all() { return heads_; }
  std::span<BlockTable> OfLayer(int layer) {
    return all()
        .first(layout_.first_heads[layer + 1])
        .subspan(layout_.first_heads[layer]);
  }
  const BlockTable& FirstOfBand(int band) const {
    return heads_[layout_.bands[band].heads[0]];
  }
  // A band's stripes, oldest first.
  const std::deque<StripeRef>& stripes(int band) const {
    return stripes_[band];
  }
  // The index of the block after the last.
  int end_block() const {
    return heads_[0].first_block + std::ssize(heads_[0].blocks);
  }

  // Either of these may fill empty tables, for a sequence of `length` tokens.
  // `stripes` has an entry for each band, and its sketches are in the pool.
  void Assign(int length, std::span<std::vector<StripeRef>> stripes);
  void CopyFrom(const BlockTables& parent, int length,
                kernels::Backend& backend);

  // Adds a block to every table, in slots that are reserved.
  void PushBlock();
  void PopBlock();
  // Lets go of the blocks that no token after the first `length` can see.
  void DropOutsideWindows(int length);

  // Notes a cached stripe that the sequence has used and no longer holds. It
  // will count as recently used when the sequence ends.
  void Remember(const StripeRef& stripe);
  // Whether some block could not be loaded.
  bool damaged() const;

  void CheckInvariants() const;

 private:
  void Append(int band, StripeRef stripe);

  BlockManager& manager_;
  const CacheLayout& layout_;
  std::vector<BlockTable> heads_;
  const OpenBlockMemory::Lease open_memory_;
  std::vector<std::deque<StripeRef>> stripes_;
  std::vector<kvstore::StripeName> remembered_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_BLOCK_TABLES_H_
