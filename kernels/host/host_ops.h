#ifndef PSA_KERNELS_HOST_HOST_OPS_H_
#define PSA_KERNELS_HOST_HOST_OPS_H_

#include <algorithm>
#include <span>

#include "kernels/rows.h"
#include "kernels/thread_team.h"

namespace psa::kernels {

// Calls `body` with the index of each row.
template <typename Body>
void ForEachRow(ThreadTeam& team, const Rows& rows, const Body& body) {
  // Less element-wise work than this is not worth a second thread.
  constexpr int kParallelFloats = 8192;
  team.For(rows.count, std::max(1, kParallelFloats / rows.width),
           [&](int begin, int end, int) {
             for (int row = begin; row < end; ++row) body(row);
           });
}

// A causal convolution over consecutive tokens of one sequence.
struct ShortConv {
  // The inputs that came before, the oldest first: one fewer than the taps.
  Rows history;
  Rows inputs;
  // [tap][channel], the oldest input's first.
  const float* taps = nullptr;
  // Unless it has no width: each token's own taps to add to those, as
  // [head][tap], the newest input's first.
  Rows dynamic_taps;
  // Each becomes (input + convolution) / sqrt(1 + the taps of both kinds).
  Rows outputs;
};

// The operations that no GPU back end has. Only Inkling 2 needs them. No bit of
// a row's result depends on how many rows a call has.
class HostOps {
 public:
  explicit HostOps(ThreadTeam& team) : team_(team) {}

  // Gives each source's row unit RMS, and weighs those by the softmax of
  // query·row / sqrt(width). `queries` has a row for each of `outputs`, which
  // must be no source.
  void AttendOverDepth(std::span<const Rows> sources, const float* queries,
                       std::span<const Rows> outputs);

  void Convolve(const ShortConv& conv);

  // Multiplies each row by `scales`, unless that is null. Shortens each head
  // that is longer than `limit`. Then multiplies row i by factors[i], unless
  // there are none.
  void ClipHeads(const Rows& rows, int head_size, const float* scales,
                 float limit, std::span<const float> factors = {});

  // Each row of `pairs` becomes those of `first` and `second`, with unit RMS.
  void JoinNormalized(const Rows& first, const Rows& second, float epsilon,
                      const Rows& pairs);
  // output = (1 - tanh(forget)) * input + tanh(gain) * message. It may be any
  // of them.
  void GateMessage(const Rows& input, const Rows& forget, const Rows& message,
                   const Rows& gain, const Rows& output);

  // gate = softcap(gate, gate_cap) * sigmoid(gate) * softcap(up, up_cap).
  void SoftcappedGate(const Rows& gate, const Rows& up, float gate_cap,
                      float up_cap);

 private:
  ThreadTeam& team_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_HOST_HOST_OPS_H_
