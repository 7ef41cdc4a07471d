// The kernels that only some families of models, or progressive prefill, need.

#ifndef PSA_KERNELS_EXTRA_KERNELS_H_
#define PSA_KERNELS_EXTRA_KERNELS_H_

#include <cstdint>
#include <span>

#include "base/divide_up.h"
#include "kernels/backend.h"
#include "kernels/prefill_plan.h"

namespace psa::kernels {

// The arguments of one Backend::MatMul.
struct MatMulGroup {
  Rows input;
  int precise_rows = 0;
  std::span<const Product> products;
};

// A gated delta net layer, and how a sequence's state in it is cut into pages
// that need not be neighbours in memory. docs/cache.md specifies the pages, for
// they are part of the disk cache's format.
struct DeltaNetShape {
  // A value head's page is [key_size][kPageChannels] floats.
  static constexpr int kPageChannels = 16;

  // Of the queries, keys and values together, in that order.
  int channels() const {
    return 2 * key_heads * key_size + value_heads * value_size;
  }
  int KeyHeadOf(int value_head) const {
    return tiled_heads ? value_head % key_heads
                       : value_head / (value_heads / key_heads);
  }

  int page_floats() const { return key_size * kPageChannels; }
  int head_pages() const { return value_size / kPageChannels; }
  // After the heads' pages come the convolution's, each of which has its last
  // inputs as [conv_size - 1][conv_page_channels()], the oldest first.
  int first_conv_page() const { return value_heads * head_pages(); }
  int conv_page_channels() const {
    return key_size / (conv_size - 1) * kPageChannels;
  }
  int conv_pages() const { return DivideUp(channels(), conv_page_channels()); }
  int pages() const { return first_conv_page() + conv_pages(); }

  int key_heads = 0;
  int value_heads = 0;
  int key_size = 0;
  int value_size = 0;
  // From 2 to `key_size`.
  int conv_size = 0;
  bool tiled_heads = false;
};

// What one layer is handed in one step. The rows are one for each token.
struct DeltaNetLayer {
  DeltaNetShape shape;
  // [conv_size][channels], the oldest input's first.
  const float* conv_taps = nullptr;
  // One for each value head.
  const float* decay_rates = nullptr;
  const float* decay_biases = nullptr;
  // The queries, keys and values before their convolution, and room for them
  // after it.
  Rows inputs, scratch;
  // One for each value head. They may be overwritten.
  Rows alphas, betas;
  Rows outputs;
};

// Consecutive tokens of one sequence.
struct DeltaNetSequence {
  int first_row = 0;
  int tokens = 0;
  // If so, the state is taken to be zero, whatever the pages hold.
  bool starts = false;
  std::span<float* const> pages;
};

// Spans are host memory. Calls take effect in order with the Backend's.
class ExtraKernels {
 public:
  // As a MatMul for each group, in one pass over the threads.
  virtual void GroupedMatMul(std::span<const MatMulGroup> groups) = 0;

  // Row i of `output` becomes row indices[i] of `input`.
  virtual void GatherRows(const Rows& input, std::span<const int32_t> indices,
                          const Rows& output) = 0;
  // Each row of `output` becomes a weighted sum of rows of `input`. It has an
  // equal share of `indices` and of `weights`.
  virtual void CombineRows(const Rows& input, std::span<const int32_t> indices,
                           std::span<const float> weights,
                           const Rows& output) = 0;

  virtual void Scale(const Rows& rows, float factor) = 0;
  // values *= sigmoid(gate).
  virtual void SigmoidGate(const Rows& gate, const Rows& values) = 0;
  // gate = g * sigmoid(alpha * g) * (u + 1), where g is `gate` capped at
  // `limit`, and u is `up` kept within it.
  virtual void ClampedGate(const Rows& gate, const Rows& up, float alpha,
                           float limit) = 0;
  // As Backend::Rope without interleaving, on as many of each head's first
  // channels as `cos_sin` covers.
  virtual void PartialRope(const Rows& heads, int head_size,
                           const Rows& cos_sin) = 0;

  // Convolves the inputs over time and applies SiLU. Gives queries and keys
  // unit length, and divides queries by the root of their size. Then for each
  // token and value head, with the state S:
  //
  //   S *= exp(decay_rate * softplus(alpha + decay_bias))
  //   S += key * sigmoid(beta) * (value - Sᵀ key)ᵀ
  //   output = Sᵀ query
  //
  // Cutting a sequence's tokens into calls at multiples of kBlockTokens changes
  // no bit.
  virtual void GatedDeltaRule(const DeltaNetLayer& layer,
                              std::span<const DeltaNetSequence> sequences) = 0;

  // Fills each run's part of its mask; see PrefillPlanner.
  virtual void PlanPrefill(const AttentionShape& shape,
                           std::span<const PrefillRun> runs) = 0;

 protected:
  ~ExtraKernels() = default;
};

// Added to a query's or a key's squared length before it is divided by that.
inline constexpr float kDeltaNetEpsilon = 1e-6f;

}  // namespace psa::kernels

#endif  // PSA_KERNELS_EXTRA_KERNELS_H_
