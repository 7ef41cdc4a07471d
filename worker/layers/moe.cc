#include "worker/layers/moe.h"

#include <algorithm>
#include <vector>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

using kernels::Product;
using kernels::Rows;

class Moe final : public FeedForward {
 public:
  Moe(const model::MoeConfig& config, const model::MoeWeights& weights,
      WeightLoader& load, const LayerResources& resources)
      : config_(config),
        hidden_size_(weights.router.columns),
        resources_(resources),
        router_norm_(load.Norm(weights.router_norm)),
        router_(load(weights.router)),
        shared_gate_(load(weights.shared_gate)) {
    load.Hash(weights.expert_scales);
    load.Hash(weights.router_bias);
    const int64_t before = load.matrix_bytes();
    for (const model::MlpWeights& expert : weights.experts) {
      experts_.push_back({load(expert.gate), load(expert.up), load(expert.down),
                          load.Bias(expert.gate_bias),
                          load.Bias(expert.up_bias),
                          load.Bias(expert.down_bias)});
      if (std::ssize(experts_) == config.experts - config.experts_used)
        load.NoteUnread(load.matrix_bytes() - before);
    }
    resources.workspace.Reserve(widths());
  }

  absl::Status LoadRouted(const model::MoeWeights& weights) {
    kernels::ExpertLayer layer = {.router_bias = weights.router_bias,
                                  .scales = weights.expert_scales,
                                  .used = config_.experts_used,
                                  .normalize = config_.normalize};
    for (const Expert& expert : std::span(experts_).first(config_.experts)) {
      layer.gate.push_back({expert.gate.get(), expert.gate_bias.values.get()});
      layer.up.push_back({expert.up.get(), expert.up_bias.values.get()});
      layer.down.push_back({expert.down.get(), expert.down_bias.values.get()});
    }
    PSA_ASSIGN_OR_RETURN(routed_, resources_.backend.LoadExperts(layer));
    return absl::OkStatus();
  }

  absl::Status Forward(const LayerPass& pass, const Rows& hidden) override {
    const auto [visits, shared, gates, ups, logits, shared_logits] =
        resources_.workspace.Take(hidden.count, widths());
    const Rows normed = {visits.data, hidden.count, hidden.width};
    router_norm_(pass.residual, normed);
    // Every row is precise, since rounding would change some of the choices.
    const Product routers[] = {
        {router_.get(), logits, /*precise=*/true},
        {shared_gate_.get(), shared_logits, /*precise=*/true}};
    resources_.backend.MatMul(router_norm_.weight ? normed : hidden,
                              hidden.count,
                              std::span(routers).first(shared_gate_ ? 2 : 1));
    const int decode_rows = pass.batch.decode_rows;
    if (config_.shared_size > 0) {
      RunShared(hidden, decode_rows,
                {gates.data, hidden.count, config_.shared_size},
                {ups.data, hidden.count, config_.shared_size}, shared);
    }
    const int count = hidden.count * config_.experts_used;
    const kernels::ExpertRows rows = {hidden,
                                      logits,
                                      shared,
                                      shared_logits,
                                      visits.Reshaped(hidden.width),
                                      {gates.data, count, config_.expert.size},
                                      {ups.data, count, config_.expert.size},
                                      decode_rows};
    PSA_RETURN_IF_ERROR(routed_->ProjectUp(rows));
    Activate(rows.gates, rows.ups);
    routed_->ProjectDown(rows);
    return absl::OkStatus();
  }

 private:
  struct Expert {
    std::unique_ptr<kernels::Matrix> gate, up, down;
    Bias gate_bias, up_bias, down_bias;
  };

  std::array<int, 6> widths() const {
    const int shared = config_.shared_size > 0 ? 1 : 0;
    const int inner = std::max(config_.experts_used * config_.expert.size,
                               config_.shared_size);
    return {config_.experts_used * hidden_size_,
            shared * hidden_size_,
            inner,
            inner,
            config_.experts,
            shared};
  }

  void Activate(const Rows& gates, const Rows& ups) const {
    if (config_.swiglu_limit > 0) {
      resources_.backend.ClampedGate(gates, ups, config_.swiglu_alpha,
                                     config_.swiglu_limit);
    } else {
      resources_.backend.Gate(gates, ups, config_.expert.gelu);
    }
  }

  void RunShared(const Rows& hidden, int decode_rows, const Rows& gates,
                 const Rows& ups, const Rows& output) const {
    const Expert& expert = experts_.back();
    resources_.backend.MatMul(
        hidden, decode_rows,
        {{{expert.gate.get(), gates}, {expert.up.get(), ups}}});
    expert.gate_bias(gates);
    expert.up_bias(ups);
    Activate(gates, ups);
    resources_.backend.MatMul(gates, decode_rows,
                              {{Product{expert.down.get(), output}}});
    expert.down_bias(output);
  }

  const model::MoeConfig config_;
  const int hidden_size_;
  const LayerResources resources_;
  const RmsNorm router_norm_;
  const std::unique_ptr<kernels::Matrix> router_, shared_gate_;
  // The routed experts, and then the shared one if there is one.
  std::vector<Expert> experts_;
  std::unique_ptr<kernels::Experts> routed_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::MoeConfig& config, const model::MoeWeights& weights,
    WeightLoader& load, const LayerResources& resources) {
  PSA_RETURN_IF_ERROR(CheckWidth("expert size", config.expert.size));
  PSA_RETURN_IF_ERROR(CheckWidth("shared expert's size", config.shared_size));
  auto moe = std::make_unique<Moe>(config, weights, load, resources);
  PSA_RETURN_IF_ERROR(load.status());
  PSA_RETURN_IF_ERROR(moe->LoadRouted(weights));
  return moe;
}

}  // namespace psa::worker
