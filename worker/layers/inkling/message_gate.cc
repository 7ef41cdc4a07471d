#include "worker/layers/inkling/message_gate.h"

#include "kernels/host/host_ops.h"

namespace psa::worker {

MessageGate::MessageGate(const model::MessageGateWeights& weights,
                         float epsilon, WeightLoader& load,
                         const LayerResources& resources)
    : resources_(resources),
      epsilon_(epsilon),
      down_(load(weights.down)),
      gain_(load(weights.gain)),
      forget_(load(weights.forget)) {
  const int hidden = weights.gain.rows, rank = weights.gain.columns;
  widths_ = {2 * hidden, rank, hidden, hidden};
  resources.workspace.Reserve(widths_);
}

void MessageGate::Forward(const LayerPass& pass, const kernels::Rows& input,
                          const kernels::Rows& message,
                          const kernels::Rows& output) const {
  kernels::Backend& backend = resources_.backend;
  const auto [pairs, inner, gains, forgets] =
      resources_.workspace.Take(input.count, widths_);
  const int decode_rows = pass.batch.decode_rows;
  backend.host_ops()->JoinNormalized(input, message, epsilon_, pairs);
  backend.MatMul(pairs, decode_rows, {{kernels::Product{down_.get(), inner}}});
  backend.MatMul(inner, decode_rows,
                 {{{gain_.get(), gains}, {forget_.get(), forgets}}});
  backend.host_ops()->GateMessage(input, forgets, message, gains, output);
}

}  // namespace psa::worker
