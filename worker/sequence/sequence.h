#ifndef PSA_WORKER_SEQUENCE_SEQUENCE_H_
#define PSA_WORKER_SEQUENCE_SEQUENCE_H_

#include <deque>
#include <optional>
#include <span>
#include <vector>

#include "base/attention_settings.h"
#include "worker/sequence/block_tables.h"
#include "worker/sequence/device_table.h"
#include "worker/sequence/diffuse_heads.h"
#include "worker/sequence/prefix_sharing.h"
#include "worker/sequence/recurrent_state.h"
#include "worker/sequence/summary_slots.h"

namespace psa::worker {

// All that a worker keeps of one sequence. This is only bookkeeping: the back
// end reads and writes the memory. Call BlockManager::MakeRoom before anything
// that takes slots.
//
// Between steps, the tables have one block for every 32 committed tokens. From
// Append to Commit they also have the blocks that the new tokens fill, and no
// other sequence can find those.
class Sequence {
 public:
  // `attention` must be valid. `manager` and `layout` must outlive this object.
  // It takes the layout's `state_slots`.
  Sequence(BlockManager& manager, const CacheLayout& layout,
           OpenBlockMemory::Lease open_memory, AttentionSettings attention);
  ~Sequence();

  // Either of the next two may follow the constructor.

  // Shares `parent`'s sealed blocks, and copies its open ones and its state.
  void ForkFrom(const Sequence& parent, kernels::Backend& backend);
  // Takes over the longest cached prefix of `prompt`, short of the last token.
  // What is prefilled from now on is shared under names that extend `root`, and
  // with `cache_replies` what is decoded may be too.
  absl::Status SharePrefix(PrefixChain root, std::span<const int32_t> prompt,
                           bool cache_replies, kernels::Backend& backend);

  int64_t SlotsToAppend(int tokens) const;
  // Adds the blocks that `tokens` more tokens fill, for the back end to write.
  void Append(int tokens);
  // Adds the checkpoints that fall within a prefill of `tokens`, as far as
  // there is room. Every sequence of the step must have appended first.
  void AddCheckpoints(int tokens);
  // Keeps `tokens`, which are the first of those appended, and takes back the
  // rest. Those must all lie in the same block.
  void Commit(std::span<const int32_t> tokens, bool decoded);
  // Follows the Commit of a decode. At the end of a block it saves the
  // recurrent state, if there is room, for a chat's next turn to go on from.
  void CheckpointReply(kernels::Backend& backend);

  // The number of committed tokens.
  int length() const { return length_; }
  const AttentionSettings& attention() const { return attention_; }
  // Whole blocks are prefilled progressively from this one on.
  int first_progressive_block() const { return first_progressive_block_; }

  BlockTables& tables() { return tables_; }
  // A GPU's copy of the tables, which it has from the first decode on.
  DeviceTable& device_table() { return device_table_; }
  DiffuseHeads& diffuse_heads() { return diffuse_heads_; }
  const RecurrentState& state() const { return state_; }
  // The checkpoints that this step must write, the shortest first.
  std::span<const StateCheckpoint> checkpoints() const { return checkpoints_; }

 private:
  int BlocksAfter(int tokens) const {
    return (length_ + tokens) / kernels::kBlockTokens;
  }
  // Returns nothing if the model has no recurrent state, or room is short.
  std::optional<StateCheckpoint> NewCheckpoint(int length);
  void Finish(const StripeRef& stripe, int block, int band);

  BlockManager& manager_;
  const CacheLayout& layout_;
  const AttentionSettings attention_;
  int length_ = 0;
  int first_progressive_block_;
  BlockTables tables_;
  SummarySlots summaries_;
  RecurrentState state_;
  std::vector<StateCheckpoint> checkpoints_;
  // The keys of the reply's latest checkpoints, which are provisional until the
  // sequence ends.
  std::deque<std::vector<PrefixHash>> reply_checkpoints_;
  // Set until a decode that may not be shared, or the first progressive block
  // that two steps fill. Either reads other blocks than its name says, so no
  // later block may be shared.
  std::optional<PrefixSharing> sharing_;
  DeviceTable device_table_;
  DiffuseHeads diffuse_heads_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_SEQUENCE_H_
