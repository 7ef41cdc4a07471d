// A layer is a token mixer and a feed-forward block. Each kind of either has a
// file here, with an overload of NewTokenMixer or NewFeedForward.

#ifndef PSA_WORKER_LAYERS_LAYER_H_
#define PSA_WORKER_LAYERS_LAYER_H_

#include <algorithm>
#include <array>
#include <numeric>

#include "absl/status/status.h"
#include "absl/strings/str_cat.h"
#include "kernels/backend.h"
#include "worker/attention/paged_attention.h"
#include "worker/batch.h"
#include "worker/cache/cache_layout.h"
#include "worker/layers/rope_tables.h"
#include "worker/layers/weight_loader.h"

namespace psa::worker {

// Device memory for activations, which all layers use one after another.
struct Workspace {
  // A layer calls this as it loads, with the widths of the rows that it will
  // take.
  template <size_t kCount>
  void Reserve(const std::array<int, kCount>& widths) {
    width = std::max(width, std::accumulate(widths.begin(), widths.end(), 0));
  }

  template <size_t kCount>
  std::array<kernels::Rows, kCount> Take(
      int rows, const std::array<int, kCount>& widths) const {
    std::array<kernels::Rows, kCount> parts;
    float* next = memory.get();
    for (size_t i = 0; i < kCount; next += parts[i++].size())
      parts[i] = {next, rows, widths[i]};
    return parts;
  }

  int width = 0;
  kernels::DeviceFloats memory;
  // Rows as wide as the residual stream, for a block that runs other blocks.
  kernels::DeviceFloats spare;
  // Room for a copy of one recurrent layer's state.
  int64_t state_floats = 0;
  kernels::DeviceFloats state;
};

// What a layer is built on. All of it outlives the layer.
struct LayerResources {
  kernels::Backend& backend;
  Workspace& workspace;
  const RopeTables& rope;
  // If the layer's routed experts run on the CPU beside a GPU: that back end,
  // and memory for their activations. Otherwise both are null.
  kernels::Backend* cpu = nullptr;
  Workspace* cpu_workspace = nullptr;
};

// One layer's view of a forward pass.
struct LayerPass {
  const Batch& batch;
  int layer;
  // Null in the profiling run, whose batch has rows and no sequences.
  PagedAttention* attention;
  // Whether anything reads the layer's output. If not, the mixer need only
  // update its cache.
  bool output_needed = true;
  // The residual stream, before the norm of the half that is running.
  kernels::Rows residual;
};

// The half of a layer in which tokens see one another. Forward replaces
// `hidden`, the normed residual stream, with what should be added to that.
class TokenMixer {
 public:
  virtual ~TokenMixer() = default;
  virtual KvCacheSpec kv_cache_spec() const = 0;
  virtual absl::Status Forward(const LayerPass& pass,
                               const kernels::Rows& hidden) = 0;
  // Follows the pass, once each entry knows how many of its rows it keeps.
  virtual void Commit(const Batch& /*batch*/, int /*layer*/) {}
};

// The half that takes each token by itself, with the same contract.
class FeedForward {
 public:
  virtual ~FeedForward() = default;
  virtual absl::Status Forward(const LayerPass& pass,
                               const kernels::Rows& hidden) = 0;
};

// A model's layers, and the way in which they hand on their results.
class LayerStack {
 public:
  virtual ~LayerStack() = default;

  // Each stored layer is loaded in its turn. Finish follows the last.
  virtual absl::Status Load(const model::LayerWeights& weights,
                            const LayerResources& for_feed_forward) = 0;
  virtual absl::Status Finish(int max_rows) = 0;

  // These count the layers in the order in which they run.
  virtual KvCacheSpec kv_cache_spec(int layer) const = 0;
  // Begins a pass, whose embeddings are in `residual`.
  virtual absl::Status Begin(const Batch& batch,
                             const kernels::Rows& residual) = 0;
  // The last layer leaves the input of the last norm in the residual stream.
  // `hidden` is scratch memory as large as that.
  virtual absl::Status Forward(const LayerPass& pass,
                               const kernels::Rows& hidden) = 0;
  // See TokenMixer::Commit.
  virtual void Commit(const Batch& batch) = 0;
};

// Fails on a row length that the kernels do not take.
inline absl::Status CheckWidth(absl::string_view name, int width) {
  if (width % kernels::kWidthMultiple == 0) return absl::OkStatus();
  return absl::UnimplementedError(absl::StrCat(
      "the model's ", name, " is ", width, ", but only multiples of ",
      kernels::kWidthMultiple, " are supported"));
}

inline absl::Status CheckHeadSize(int size) {
  if (size % kernels::kHeadSizeMultiple == 0 && size <= kernels::kMaxHeadSize)
    return absl::OkStatus();
  return absl::UnimplementedError(
      absl::StrCat("the model's head size is ", size,
                   ", but only multiples of ", kernels::kHeadSizeMultiple,
                   " up to ", kernels::kMaxHeadSize, " are supported"));
}

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_LAYER_H_
