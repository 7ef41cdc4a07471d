#include "worker/layers/moe.h"

#include <algorithm>
#include <vector>

#include "base/status_macros.h"
#include "kernels/host/host_ops.h"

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
      kernels::Backend* const on =
          std::ssize(experts_) < config.experts ? resources.cpu : nullptr;
      experts_.push_back(
          {load(expert.gate, on), load(expert.up, on), load(expert.down, on),
           load.Bias(expert.gate_bias, on), load.Bias(expert.up_bias, on),
           load.Bias(expert.down_bias, on)});
      if (std::ssize(experts_) == config.experts - config.experts_used)
        load.NoteUnread(load.matrix_bytes() - before);
    }
    resources.workspace.Reserve(widths());
    if (resources.cpu != nullptr) resources.cpu_workspace->Reserve(widths());
  }

  absl::Status LoadRouted(const model::MoeWeights& weights) {
    kernels::ExpertLayer layer = {.router_bias = weights.router_bias,
                                  .scales = weights.expert_scales,
                                  .used = config_.experts_used,
                                  .normalize = config_.normalize,
                                  .sigmoid = config_.sigmoid};
    for (const Expert& expert : std::span(experts_).first(config_.experts)) {
      layer.gate.push_back({expert.gate.get(), expert.gate_bias.values.get()});
      layer.up.push_back({expert.up.get(), expert.up_bias.values.get()});
      layer.down.push_back({expert.down.get(), expert.down_bias.values.get()});
    }
    PSA_ASSIGN_OR_RETURN(routed_, routed_backend().LoadExperts(layer));
    return absl::OkStatus();
  }

  absl::Status Forward(const LayerPass& pass, const Rows& hidden) override {
    const kernels::ExpertRows rows = RowsIn(resources_.workspace, pass, hidden);
    const Rows normed = rows.visits.Slice(0, hidden.count);
    router_norm_(pass.residual, normed);
    // Every row is precise, since rounding would change some of the choices.
    const Product routers[] = {
        {router_.get(), rows.logits, /*precise=*/true},
        {shared_gate_.get(), rows.shared_logits, /*precise=*/true}};
    resources_.backend.MatMul(router_norm_.weight ? normed : hidden,
                              hidden.count,
                              std::span(routers).first(shared_gate_ ? 2 : 1));
    if (config_.shared_size > 0) {
      RunShared(hidden, rows.decode_rows,
                {rows.gates.data, hidden.count, config_.shared_size},
                {rows.ups.data, hidden.count, config_.shared_size},
                rows.shared);
    }
    return resources_.cpu != nullptr ? RunRoutedOnCpu(pass, rows)
                                     : RunRouted(rows);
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
    return {inner,
            inner,
            config_.experts_used * hidden_size_,
            shared * hidden_size_,
            config_.experts,
            shared};
  }

  kernels::ExpertRows RowsIn(const Workspace& workspace, const LayerPass& pass,
                             const Rows& hidden) const {
    const auto [gates, ups, visits, shared, logits, shared_logits] =
        workspace.Take(hidden.count, widths());
    const int count = hidden.count * config_.experts_used;
    return {hidden,
            logits,
            shared,
            shared_logits,
            visits.Reshaped(hidden.width),
            {gates.data, count, config_.expert.size},
            {ups.data, count, config_.expert.size},
            pass.batch.decode_rows};
  }

  kernels::Backend& routed_backend() const {
    return resources_.cpu != nullptr ? *resources_.cpu : resources_.backend;
  }

  absl::Status RunRouted(const kernels::ExpertRows& rows) const {
    PSA_RETURN_IF_ERROR(routed_->ProjectUp(rows));
    Activate(routed_backend(), rows.gates, rows.ups);
    routed_->ProjectDown(rows);
    return absl::OkStatus();
  }

  // The input is put at the end of `visits`. All else that the CPU needs lies
  // right after that, so one download brings it.
  absl::Status RunRoutedOnCpu(const LayerPass& pass,
                              const kernels::ExpertRows& rows) const {
    const Workspace& memory = *resources_.cpu_workspace;
    const Rows hidden = {memory.spare.get(), rows.hidden.count, hidden_size_};
    const kernels::ExpertRows host = RowsIn(memory, pass, hidden);
    float* const sent = rows.shared.data - hidden.size();
    float* const received = host.shared.data - hidden.size();
    kernels::Backend& gpu = resources_.backend;
    gpu.Copy(rows.hidden.data, hidden.size() * sizeof(float), sent);
    PSA_RETURN_IF_ERROR(gpu.Download(
        sent, {received, host.shared_logits.data + host.shared_logits.size()}));
    std::copy_n(received, hidden.size(), hidden.data);
    PSA_RETURN_IF_ERROR(RunRouted(host));
    gpu.Upload({hidden.data, hidden.data + hidden.size()}, rows.hidden.data);
    return absl::OkStatus();
  }

  void Activate(kernels::Backend& backend, const Rows& gates,
                const Rows& ups) const {
    if (config_.swiglu_limit > 0) {
      backend.ClampedGate(gates, ups, config_.swiglu_alpha,
                          config_.swiglu_limit);
    } else if (config_.gate_cap > 0) {
      backend.host_ops()->SoftcappedGate(gates, ups, config_.gate_cap,
                                         config_.up_cap);
    } else {
      backend.Gate(gates, ups, config_.expert.gelu);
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
    Activate(resources_.backend, gates, ups);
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
