#include "worker/layers/moe.h"

#include <numeric>
#include <vector>

#include "base/status_macros.h"
#include "worker/layers/expert_routing.h"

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
        expert_scales_(weights.expert_scales),
        router_norm_(load.Norm(weights.router_norm)),
        router_(load(weights.router)),
        shared_gate_(load(weights.shared_gate)),
        router_bias_(weights.router_bias) {
    load.Hash(expert_scales_);
    load.Hash(router_bias_);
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

  absl::Status Forward(const LayerPass& pass, const Rows& hidden) override {
    kernels::ExtraKernels& extra = resources_.extra_kernels();
    const auto [by_token, gates, ups, logits, shared_logits] =
        resources_.workspace.Take(hidden.count, widths());
    // A row for each visit: first its input, and in the end its output.
    const Rows visits = by_token.Reshaped(hidden.width);
    PSA_RETURN_IF_ERROR(Route(pass, hidden, visits.Slice(0, hidden.count),
                              logits, shared_logits));
    extra.GatherRows(hidden, routing_.tokens(), visits);

    // Three products for each group, and with them its rows of `gates` and
    // `ups`.
    products_.clear();
    int64_t used = 0;
    for (const ExpertRouting::Group& group : routing_.groups()) {
      const Expert& expert = experts_[group.expert];
      const int size = group.expert < config_.experts ? config_.expert.size
                                                      : config_.shared_size;
      products_.push_back(
          {expert.gate.get(), {gates.data + used, group.rows, size}});
      products_.push_back(
          {expert.up.get(), {ups.data + used, group.rows, size}});
      products_.push_back(
          {expert.down.get(), visits.Slice(group.first_row, group.rows)});
      used += int64_t{group.rows} * size;
    }
    Multiply(/*down=*/false);
    // Every expert's rows are a whole number of these.
    const int width = std::gcd(config_.expert.size, config_.shared_size);
    if (config_.swiglu_limit > 0) {
      extra.ClampedGate(gates.Reshaped(width), ups.Reshaped(width),
                        config_.swiglu_alpha, config_.swiglu_limit);
    } else {
      resources_.backend.Gate(gates.Reshaped(width), ups.Reshaped(width),
                              config_.expert.gelu);
    }
    Multiply(/*down=*/true);
    extra.CombineRows(visits, routing_.rows(), routing_.weights(), hidden);
    return absl::OkStatus();
  }

 private:
  struct Expert {
    std::unique_ptr<kernels::Matrix> gate, up, down;
    Bias gate_bias, up_bias, down_bias;
  };

  std::array<int, 5> widths() const {
    const int shared = config_.shared_size > 0 ? 1 : 0;
    const int inner =
        config_.experts_used * config_.expert.size + config_.shared_size;
    return {(config_.experts_used + shared) * hidden_size_, inner, inner,
            config_.experts, shared};
  }

  // `scratch` is as large as `hidden`.
  absl::Status Route(const LayerPass& pass, const Rows& hidden,
                     const Rows& scratch, const Rows& logits,
                     const Rows& shared_logits) {
    router_norm_(pass.residual, scratch);
    const Product products[] = {{router_.get(), logits},
                                {shared_gate_.get(), shared_logits}};
    // Every row is precise, since rounding would change some of the choices.
    resources_.backend.MatMul(router_norm_.weight ? scratch : hidden,
                              hidden.count,
                              std::span(products).first(shared_gate_ ? 2 : 1));
    // The two lie side by side.
    logits_.resize(logits.size() + shared_logits.size());
    PSA_RETURN_IF_ERROR(resources_.backend.Download(logits.data, logits_));
    const std::span<float> routed = std::span(logits_).first(logits.size());
    for (size_t i = 0; !router_bias_.empty() && i < routed.size(); ++i)
      routed[i] += router_bias_[i % router_bias_.size()];
    routing_.Route(config_, pass.batch.decode_count, routed,
                   std::span(logits_).subspan(logits.size()), expert_scales_);
    return absl::OkStatus();
  }

  // Runs every group's first two products, or its last.
  void Multiply(bool down) {
    const std::span<const ExpertRouting::Group> groups = routing_.groups();
    groups_.clear();
    for (size_t i = 0; i < groups.size(); ++i) {
      const auto own = std::span(products_).subspan(3 * i, 3);
      groups_.push_back({own[down ? 0 : 2].output,
                         groups[i].decodes ? groups[i].rows : 0,
                         down ? own.last(1) : own.first(2)});
    }
    resources_.extra_kernels().GroupedMatMul(groups_);
    for (size_t i = 0; i < groups.size(); ++i) {
      const Expert& expert = experts_[groups[i].expert];
      if (down) {
        expert.down_bias(products_[3 * i + 2].output);
      } else {
        expert.gate_bias(products_[3 * i].output);
        expert.up_bias(products_[3 * i + 1].output);
      }
    }
  }

  const model::MoeConfig config_;
  const int hidden_size_;
  const LayerResources resources_;
  const std::vector<float> expert_scales_;
  const RmsNorm router_norm_;
  const std::unique_ptr<kernels::Matrix> router_, shared_gate_;
  const std::vector<float> router_bias_;
  std::vector<Expert> experts_;

  // Kept from step to step, for their memory.
  std::vector<float> logits_;
  ExpertRouting routing_;
  std::vector<Product> products_;
  std::vector<kernels::MatMulGroup> groups_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::MoeConfig& config, const model::MoeWeights& weights,
    WeightLoader& load, const LayerResources& resources) {
  PSA_RETURN_IF_ERROR(CheckWidth("expert size", config.expert.size));
  PSA_RETURN_IF_ERROR(CheckWidth("shared expert's size", config.shared_size));
  return std::make_unique<Moe>(config, weights, load, resources);
}

}  // namespace psa::worker
