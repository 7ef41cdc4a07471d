#include "worker/layers/mlp.h"

#include "base/status_macros.h"

namespace psa::worker {
namespace {

class Mlp final : public FeedForward {
 public:
  Mlp(const model::MlpConfig& config, const model::MlpWeights& weights,
      WeightLoader& load, const LayerResources& resources)
      : widths_{config.size, config.size},
        gelu_(config.gelu),
        resources_(resources),
        gate_(load(weights.gate)),
        up_(load(weights.up)),
        down_(load(weights.down)) {
    resources.workspace.Reserve(widths_);
  }

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    kernels::Backend& backend = resources_.backend;
    const auto [gate, up] = resources_.workspace.Take(hidden.count, widths_);
    const int decode_rows = pass.batch.decode_rows;
    backend.MatMul(hidden, decode_rows,
                   {{{gate_.get(), gate}, {up_.get(), up}}});
    backend.Gate(gate, up, gelu_);
    backend.MatMul(gate, decode_rows,
                   {{kernels::Product{down_.get(), hidden}}});
    return absl::OkStatus();
  }

 private:
  const std::array<int, 2> widths_;
  const bool gelu_;
  const LayerResources resources_;
  const std::unique_ptr<kernels::Matrix> gate_, up_, down_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::MlpConfig& config, const model::MlpWeights& weights,
    WeightLoader& load, const LayerResources& resources) {
  PSA_RETURN_IF_ERROR(CheckWidth("feed-forward size", config.size));
  return std::make_unique<Mlp>(config, weights, load, resources);
}

}  // namespace psa::worker
