#ifndef PSA_WORKER_LAYERS_INKLING_SHORT_CONV_H_
#define PSA_WORKER_LAYERS_INKLING_SHORT_CONV_H_

#include <map>
#include <span>
#include <vector>

#include "worker/layers/layer.h"

namespace psa::worker {

// A causal convolution over time, in host memory.
//
// Its last inputs are some of a layer's pages of recurrent state: a ring of
// size - 1 rows by position, each padded to whole pages. That is part of the
// disk cache's format. Between steps the ring has a sequence's newest inputs;
// what it has for positions before the first is never read.
class ShortConv {
 public:
  static constexpr int kPageFloats = 256;

  // It takes its layer's pages from `first_page` up to end_page().
  ShortConv(const std::vector<float>& taps, int size, int first_page,
            WeightLoader& load, kernels::Backend& backend);

  int end_page() const { return first_page_ + (size_ - 1) * row_pages_; }

  // `dynamic_taps` may have no width; see kernels::ShortConv.
  void Forward(const LayerPass& pass, const kernels::Rows& inputs,
               const kernels::Rows& dynamic_taps, const kernels::Rows& outputs);
  // Takes the ring through the draft rows that were kept.
  void Commit(const Batch& batch, int layer);

 private:
  std::span<float* const> Pages(const Sequence& sequence, int layer) const;
  // Calls `use` with each page of a position's row, its first channel and its
  // number of channels.
  template <typename Use>
  void ForEachPage(std::span<float* const> pages, int position,
                   const Use& use) const;
  // Writes the last of `inputs`, which begin at `position`, to the ring.
  void Push(std::span<float* const> pages, int position,
            const kernels::Rows& inputs) const;

  kernels::Backend& backend_;
  const kernels::DeviceFloats taps_;
  const int size_, channels_, row_pages_, first_page_;
  // By layer, since one in a loop runs as several: the inputs of the step's
  // draft rows, which may be taken back.
  std::map<int, std::vector<float>> drafts_;
  // Kept for its memory.
  std::vector<float> history_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_INKLING_SHORT_CONV_H_
