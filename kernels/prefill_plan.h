// Chooses the blocks that a run of a progressive prefill reads.

#ifndef PSA_KERNELS_PREFILL_PLAN_H_
#define PSA_KERNELS_PREFILL_PLAN_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "absl/functional/function_ref.h"
#include "kernels/attention.h"

namespace psa::kernels {

// One KV head's part of a run: the tokens of one block.
struct PrefillRun {
  const float* queries = nullptr;
  // Floats from one token to the next.
  int stride = 0;
  // The run's own block, which is sealed.
  BlockView own_block;
  // The sketches of all earlier blocks. One head's runs share a mask, and come
  // together and in order. So do their queries and their `skipped`.
  std::span<const std::byte* const> sketches;
  // As in PrefillHead.
  const float* sinks = nullptr;
  int sink_stride = 0;
  RelativeBias bias;
  double threshold = 1;
  // The plan fills the rows of this run of the mask.
  BlockMask mask;
  int index = 0;
  // For each query head, the plan also writes how many blocks it skips.
  uint32_t* skipped = nullptr;
};

// Four miss too many of the blocks that only a few tokens want.
inline constexpr int kPrefillProbes = 8;

// They are evenly spread from the run's first token to its last.
constexpr int ProbeRow(int probe) {
  return (probe * (kBlockTokens - 1) + (kPrefillProbes - 1) / 2) /
         (kPrefillProbes - 1);
}

// A few of a run's tokens are probes. Their queries score the sketches, which
// gives each block's share of their attention. Each query head then skips its
// lightest blocks, while the rest hold the threshold, as a mean over the
// probes. It never skips the first block, its own, or the one before that.
//
// Cached blocks depend on this rule, so a change to it needs a new
// kPrefillRuleVersion, and goes into CUDA's prefill_plan.cu too. Not
// thread-safe.
class PrefillPlanner {
 public:
  // Returns the log of each block's estimated mass, as [query][block].
  using SketchScorer = absl::FunctionRef<std::span<const float>(
      const AttentionShape&, const DecodeHead&)>;

  void Plan(const AttentionShape& shape, const PrefillRun& run,
            SketchScorer score);

 private:
  // Adds one probe's shares to `shares_`.
  // `biases` are those of its own block, or null.
  void AddShares(const AttentionShape& shape, const float* query, int row,
                 float sink, const float* biases,
                 std::span<const float> log_masses);

  // Kept from run to run, for their memory.
  std::vector<float> probes_;
  RowBiases biases_;
  std::vector<float> own_keys_;
  std::vector<float> masses_;
  std::vector<float> shares_;
};

inline constexpr int kPrefillRuleVersion = 1;

}  // namespace psa::kernels

#endif  // PSA_KERNELS_PREFILL_PLAN_H_
