#include "worker/layers/expert_routing.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "kernels/quick_math.h"

namespace psa::worker {

void ExpertRouting::Route(const model::MoeConfig& config, int decodes,
                          std::span<float> logits,
                          std::span<const float> shared_logits,
                          std::span<const float> scales) {
  const int tokens = std::ssize(logits) / config.experts;
  groups_.clear();
  rows_.clear();
  weights_.clear();
  for (int64_t token = 0; token < tokens; ++token) {
    Choose(config, logits.subspan(token * config.experts, config.experts),
           scales);
    if (shared_logits.empty()) continue;
    rows_.push_back(config.experts);
    weights_.push_back(kernels::QuickSigmoid(shared_logits[token]));
  }
  tokens_.resize(rows_.size());
  const int visits = std::ssize(rows_) / tokens;
  Sort(config.experts + 1, visits, 0, decodes * visits, /*decodes=*/true);
  Sort(config.experts + 1, visits, decodes * visits, tokens * visits,
       /*decodes=*/false);
}

void ExpertRouting::Choose(const model::MoeConfig& config,
                           std::span<float> logits,
                           std::span<const float> scales) {
  constexpr float kTaken = -std::numeric_limits<float>::infinity();
  const float best = kernels::Largest(logits);
  float total = 0;
  for (int i = 0; i < config.experts_used; ++i) {
    const auto chosen = std::ranges::max_element(logits);
    rows_.push_back(chosen - logits.begin());
    total +=
        weights_.emplace_back(std::exp(std::exchange(*chosen, kTaken) - best));
  }
  if (!config.normalize) {
    for (const float logit : logits) total += std::exp(logit - best);
  }
  for (size_t i = rows_.size() - config.experts_used; i < rows_.size(); ++i)
    weights_[i] *= (scales.empty() ? 1 : scales[rows_[i]]) / total;
}

void ExpertRouting::Sort(int experts, int visits_of_token, int begin, int end,
                         bool decodes) {
  next_rows_.assign(experts, 0);
  for (int visit = begin; visit < end; ++visit) ++next_rows_[rows_[visit]];
  for (int expert = 0, first = begin; expert < experts; ++expert) {
    const int count = std::exchange(next_rows_[expert], first);
    if (count > 0) groups_.push_back({expert, decodes, first, count});
    first += count;
  }
  for (int visit = begin; visit < end; ++visit) {
    rows_[visit] = next_rows_[rows_[visit]]++;
    tokens_[rows_[visit]] = visit / visits_of_token;
  }
}

}  // namespace psa::worker
