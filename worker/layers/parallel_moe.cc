#include "worker/layers/parallel_moe.h"

#include "base/status_macros.h"
#include "worker/layers/mlp.h"
#include "worker/layers/moe.h"

namespace psa::worker {
namespace {

struct ParallelMoe final : FeedForward {
  explicit ParallelMoe(const LayerResources& resources)
      : resources(resources) {}

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    PSA_RETURN_IF_ERROR(mlp->Forward(pass, hidden));
    post_mlp_norm(hidden, hidden);
    const kernels::Rows routed = {resources.workspace.spare.get(), hidden.count,
                                  hidden.width};
    moe_norm(pass.residual, routed);
    PSA_RETURN_IF_ERROR(moe->Forward(pass, routed));
    post_moe_norm(routed, routed);
    resources.backend.Add(routed, hidden);
    return absl::OkStatus();
  }

  const LayerResources resources;
  std::unique_ptr<FeedForward> mlp, moe;
  RmsNorm post_mlp_norm, moe_norm, post_moe_norm;
};

}  // namespace

absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::ParallelMoeConfig& config,
    const model::ParallelMoeWeights& weights, WeightLoader& load,
    const LayerResources& resources) {
  auto block = std::make_unique<ParallelMoe>(resources);
  PSA_ASSIGN_OR_RETURN(
      block->mlp, NewFeedForward(config.mlp, weights.mlp, load, resources));
  PSA_ASSIGN_OR_RETURN(
      block->moe, NewFeedForward(config.moe, weights.moe, load, resources));
  block->post_mlp_norm = load.Norm(weights.post_mlp_norm);
  block->moe_norm = load.Norm(weights.moe_norm);
  block->post_moe_norm = load.Norm(weights.post_moe_norm);
  return block;
}

}  // namespace psa::worker
