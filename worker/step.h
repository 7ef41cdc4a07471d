// What goes into an Engine and what comes out.

#ifndef PSA_WORKER_STEP_H_
#define PSA_WORKER_STEP_H_

#include <cstdint>
#include <functional>
#include <span>
#include <variant>
#include <vector>

#include "absl/status/status.h"
#include "base/prefix_hash.h"

namespace psa::worker {

class Sequence;

// The most rows that a step may have beyond one for each input, counting every
// row of a decode and every row that wants logits.
inline constexpr int kMaxDraftRows = 64;

// `row` counts within a step's input.
using LogitsSink = std::function<void(int row, std::span<const float>)>;

// One sequence's part in a step: a row for each token.
struct StepInput {
  Sequence* sequence = nullptr;
  std::span<const int32_t> tokens;
  // In a decode, each row is computed as it would be in a step of its own, and
  // all but the first can be taken back. The rows must lie in one block; see
  // MaxDecodeRows. A prefill computes its rows together, which is faster.
  bool decode = false;
  // How many of the last rows want logits.
  int logit_rows = 1;
  // Also measures the true mass of a decode, at the cost of a dense read. It
  // never changes the logits.
  bool audit = false;
  // If set, it is called during the step with the logits of each row, in order.
  // They last for the call.
  LogitsSink each_logits;
  // If not 0, all but this many of the largest logits may come as -infinity,
  // which spares a GPU sending them.
  int top_logits = 0;
  // Whether to return every row's hidden state, as the output matrix takes it.
  bool wants_hidden_states = false;
  // Only for an MTP head: for each row, the hidden state of the token before.
  std::span<const float> previous_hidden_states;
  // Asks a decode for StepOutput::block_weights. It never changes the logits.
  bool weighs_blocks = false;
};

// The most rows that a decode can append to a sequence of `length` tokens.
constexpr int MaxDecodeRows(int length) {
  return kPrefixTokens - length % kPrefixTokens;
}

// What one row of a decode read in one full-attention layer, over all its
// heads.
struct LayerReads {
  int layer = 0;
  int row = 0;
  // The bytes read, with the summaries and the open block.
  int64_t bytes_read = 0;
  // The unread rows of the blocks that were read.
  int64_t bytes_skipped = 0;
  // What dense attention over 16-bit keys and values would read.
  int64_t dense_bytes = 0;
  // The sealed blocks that were read, and all that there are.
  int64_t blocks_read = 0;
  int64_t blocks = 0;
  // The rule's estimate of the weight covered, as a mean over query heads.
  double estimated_mass = 0;
  // On an audited step, the weight that each query head truly covered.
  std::vector<float> true_mass;
};

// The attention of a prefill in the full-attention layers, counted in pairs of
// a query and a key.
struct PrefillWork {
  void operator+=(const PrefillWork& other) {
    pairs += other.pairs;
    dense_pairs += other.dense_pairs;
  }

  int64_t pairs = 0;
  // What exact prefill computes.
  int64_t dense_pairs = 0;
};

struct StepOutput {
  // DataLoss if one of the sequence's blocks came back damaged. There is then
  // no other output, and the sequence can only be destroyed.
  absl::Status status;
  // A row of the vocabulary's size for each row that wants logits.
  std::span<float> logits;
  // Empty unless they were wanted.
  std::vector<float> hidden_states;
  // Empty for prefill.
  std::vector<LayerReads> reads;
  // [row][sealed block]: the attention weight that the block got, summed over
  // the query heads of the full-attention layers. A GPU leaves the rows empty.
  std::vector<std::vector<float>> block_weights;
  PrefillWork prefill;
};

// A step that did not run, for a bad input or a full pool. It changed no
// sequence, so a smaller one may be tried.
struct Refusal {
  absl::Status cause;
};

// One output for each input, or a refusal.
using StepOutcome = std::variant<std::span<StepOutput>, Refusal>;

}  // namespace psa::worker

#endif  // PSA_WORKER_STEP_H_
