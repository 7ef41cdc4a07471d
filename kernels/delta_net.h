// What Backend::GatedDeltaRule is handed.

#ifndef PSA_KERNELS_DELTA_NET_H_
#define PSA_KERNELS_DELTA_NET_H_

#include <span>

#include "base/divide_up.h"
#include "kernels/rows.h"

namespace psa::kernels {

// A gated delta net layer, and how a sequence's state in it is cut into pages
// that need not be neighbours in memory. docs/cache.md specifies the pages, for
// they are part of the disk cache's format.
struct DeltaNetShape {
  // A value head's page is [key_size][kPageChannels] floats.
  static constexpr int kPageChannels = 16;

  // The channels of the queries, keys and values together, in that order.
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
  // The convolution's taps: from 2 to `key_size`.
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
  // Whether the sequence begins here. Its state is then taken to be zero,
  // whatever the pages hold.
  bool starts = false;
  std::span<float* const> pages;
  // Asks for the same bits as a call for each token would give.
  bool token_by_token = false;
};

// Added to a query's or a key's squared length before it is divided by that.
inline constexpr float kDeltaNetEpsilon = 1e-6f;

}  // namespace psa::kernels

#endif  // PSA_KERNELS_DELTA_NET_H_
