#ifndef PSA_KERNELS_CUDA_PREFILL_ATTENTION_H_
#define PSA_KERNELS_CUDA_PREFILL_ATTENTION_H_

#include <list>
#include <span>
#include <vector>

#include "kernels/attention.h"
#include "kernels/cuda/device/attention/prefill.h"
#include "kernels/cuda/stream.h"

namespace psa::kernels::cuda {

// Backend's Prefill.
class PrefillAttention {
 public:
  // `processors` is the GPU's count of SMs.
  PrefillAttention(Stream& stream, int processors)
      : stream_(stream), processors_(processors) {}

  void Attend(const AttentionShape& shape, std::span<const PrefillHead> heads);

 private:
  // The unfinished sums of the head that has these outputs; null if it is free.
  struct State {
    explicit State(Stream& stream) : memory(stream) {}
    const float* outputs = nullptr;
    Scratch<float> memory;
  };

  int SplitsFor(const AttentionShape& shape, const PrefillHead& head) const;
  State& StateOf(const PrefillHead& head);
  // Makes a job of all of each head's blocks.
  std::vector<PrefillJob> Describe(const AttentionShape& shape,
                                   std::span<const PrefillHead> heads);
  // Replaces the 8-bit views with 16-bit copies.
  void Widen(int head_size, std::vector<BlockView>& views);

  Stream& stream_;
  const int processors_;
  std::list<State> states_;
  Scratch<Half> halves_{stream_};
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_PREFILL_ATTENTION_H_
