// What the attention kernels are handed. Structs and spans are host memory; the
// pointers inside them are device memory.

#ifndef PSA_KERNELS_ATTENTION_H_
#define PSA_KERNELS_ATTENTION_H_

#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>

#include "absl/functional/function_ref.h"
#include "kernels/kv/kv_block.h"
#include "kernels/read_plan.h"
#include "kernels/relative_bias.h"

namespace psa::kernels {

struct AttentionShape {
  // Of sealed blocks.
  BlockLayout layout;
  // How many query heads share a KV head. Their vectors lie side by side.
  int group = 1;
  // Multiplies q·k.
  float scale = 1;
};

// New tokens for one KV head.
struct KvAppend {
  const float* keys = nullptr;
  const float* values = nullptr;
  // Floats from one token to the next.
  int stride = 0;
  int tokens = 0;
  OpenBlock open;
  // Rows that the open block holds already.
  int open_rows = 0;
  // Where each block that fills up is sealed.
  std::span<const SealedBlock> sealed;
};

struct SummaryBuild {
  const Summary* kind = nullptr;
  BlockView block;
  std::byte* summary = nullptr;
};

// A head's blocks may be cut into pieces at multiples of this many, counted
// from the start of the sequence.
inline constexpr int kPrefillSpanBlocks = 2;

// Which blocks each query head reads in a progressive prefill, for each run of
// tokens. A run is the tokens of one block.
struct BlockMask {
  // An entry for each block of the sequence, not 0 if it is read.
  uint8_t* Row(int run, int query_head) const {
    return entries + (int64_t{run} * group + query_head) * blocks;
  }

  uint8_t* entries = nullptr;
  int group = 0;
  int blocks = 0;
};

// Causal attention of the last `tokens` tokens of one KV head. The blocks come
// all at once, or in pieces with one call for each, oldest first; where they
// are cut changes no bit of the outputs.
struct PrefillHead {
  const float* queries = nullptr;
  // Between two pieces, these hold the back end's unfinished sums.
  float* outputs = nullptr;
  // Scratch memory with the shape of `outputs`, left alone between pieces.
  float* carry = nullptr;
  // Floats from one token to the next, in all three.
  int stride = 0;
  int tokens = 0;
  // Of the sequence, with those tokens.
  int length = 0;
  // A token sees this many tokens, itself included; 0 for all.
  int window = 0;
  // Consecutive blocks from row 0. Only the sequence's last may be partly
  // filled. Blocks that no token sees may be left out before the first piece.
  std::span<const BlockView> blocks;
  // The index of blocks[0] in the sequence.
  int first_block = 0;
  // Whether a piece came before this one.
  bool resumes = false;
  // The attention sinks, as in DecodeHead.
  const float* sinks = nullptr;
  // Floats from one token's sinks to the next's. On a GPU it must be 0.
  int sink_stride = 0;
  RelativeBias bias;
  // Lets the back end compute with 16-bit integers.
  bool may_round = false;
  // With a mask that has entries, the tokens are whole runs, a piece may end at
  // any block, and a block that no token reads needs no memory behind its view.
  BlockMask mask;
  // With such a mask and `may_round`, 8 bits will do for the blocks that lie
  // more than this many before a token's own, except for the sequence's first.
  int near_blocks = std::numeric_limits<int>::max();

  bool Reads(int token, int query_head, int block) const {
    return mask.entries == nullptr ||
           mask.Row(token / kBlockTokens, query_head)[block] != 0;
  }
  int begin_position() const { return first_block * kBlockTokens; }
  int end_position() const {
    return begin_position() + (std::ssize(blocks) - 1) * kBlockTokens +
           blocks.back().end_row;
  }
  bool ends() const { return end_position() == length; }
};

// One KV head of one row in a decode step.
struct DecodeHead {
  const float* queries = nullptr;
  float* outputs = nullptr;
  // May have no rows, if there are sealed blocks.
  BlockView open;
  // How many sealed blocks there are, and their summaries if the rule has one.
  int blocks = 0;
  std::span<const std::byte* const> summaries;
  ReadRule rule;
  // If not null, each query head's attention sink: the score of one more token,
  // whose value is zero. It counts as read from the start.
  const float* sinks = nullptr;
  // Asks for HeadProgress::block_weights.
  bool weighs_blocks = false;
  // If not null, what is added to the scores, and to a sketch's. The open block
  // has the index `blocks`.
  const RowBiases* biases = nullptr;

  const float* BiasesOf(int query_head, int block) const {
    return biases == nullptr ? nullptr : biases->Of(query_head, block);
  }
};

// How far a head has come. The spans last until the next
// DecodeAttention::Begin.
struct HeadProgress {
  // The blocks to pass next; empty once the head is done and its outputs
  // written.
  std::span<const int32_t> wanted;
  // `wanted`, and then the blocks that will probably follow: worth loading.
  std::span<const int32_t> likely;

  // The fields below are set once the head is done.

  // Sealed blocks read, with any past the stop that went unused.
  int blocks_read = 0;
  // The rows of those blocks that were not read.
  int rows_skipped = 0;
  // The tokens that count in the outputs.
  int tokens_read = 0;
  double estimated_share = 1;
  // For each query head, log Σ exp(score) over those tokens.
  std::span<const float> log_mass;
  // If they were asked for: each sealed block's share of the mass read, summed
  // over the query heads. PagedDecode leaves it empty.
  std::span<const float> block_weights;
};

inline int64_t BytesSkipped(const BlockLayout& layout,
                            const HeadProgress& end) {
  return int64_t{end.rows_skipped} * 2 * layout.row_bytes();
}

// What a head that is done has read: the open block, the summaries, and the
// sealed blocks but for their skipped rows.
inline int64_t BytesRead(const BlockLayout& layout, const DecodeHead& head,
                         const HeadProgress& end) {
  const int64_t open_row =
      BlockLayout{KvType::kF16, layout.head_size}.row_bytes();
  const Summary* const summary = head.rule.summary;
  int64_t scored = summary != nullptr ? summary->bytes(layout.head_size) : 0;
  if (head.rule.scores_half_sketch)
    scored -= SketchCodeAt(0, layout.head_size).byte / 2;
  // A block that is read needs all of a stored sketch but the mean value.
  int64_t block = layout.bytes() + layout.sketch_bytes();
  if (layout.stores_sketch()) {
    const SketchLayout sketch = layout.sketch();
    block -= head.rule.has_estimates() ? sketch.bytes()
                                       : sketch.bytes() - sketch.mean_value();
  }
  return 2 * open_row * head.open.end_row + scored * head.blocks +
         block * end.blocks_read - BytesSkipped(layout, end);
}

// Decode attention for a batch of heads, in rounds, so that the caller can
// fetch blocks from wherever they are:
//
//   progress = Begin(heads);
//   while (any head wants blocks) progress = Read(those blocks);
//
// Blocks merge in rank order, so the outputs do not depend by one bit on how
// they are split into rounds.
class DecodeAttention {
 public:
  virtual ~DecodeAttention() = default;

  // Attends to the open blocks and ranks the sealed ones. `heads` must last
  // until all are done. Returns an entry for each.
  virtual std::span<const HeadProgress> Begin(
      const AttentionShape& shape, std::span<const DecodeHead> heads) = 0;

  // `blocks` has an entry for each head: all that it wants, or the first whole
  // microbatches of that, or nothing. A head that is done gets nothing. The
  // calling thread runs `meanwhile` before it joins in.
  virtual std::span<const HeadProgress> Read(
      std::span<const std::span<const BlockView>> blocks,
      absl::FunctionRef<void()> meanwhile) = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_ATTENTION_H_
