#include "kernels/grouped_experts.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "base/status_macros.h"
#include "kernels/quick_math.h"

namespace psa::kernels {
namespace {

constexpr float kTaken = -std::numeric_limits<float>::infinity();

class GroupedExperts final : public Experts {
 public:
  GroupedExperts(Backend& backend, ExpertLayer layer)
      : backend_(backend), layer_(std::move(layer)) {}

  absl::Status ProjectUp(const ExpertRows& rows) override {
    PSA_RETURN_IF_ERROR(Route(rows));
    backend_.GatherRows(rows.hidden, tokens_, rows.visits);
    Multiply(rows.visits, {{&layer_.gate, rows.gates}, {&layer_.up, rows.ups}});
    return absl::OkStatus();
  }

  void ProjectDown(const ExpertRows& rows) override {
    Multiply(rows.gates, {{&layer_.down, rows.visits}});
    backend_.CombineRows(rows.visits, terms_, weights_, rows.hidden);
  }

 private:
  // The rows of one expert. Decode rows form groups of their own.
  struct Group {
    int expert, first_row, rows;
    bool decode;
  };
  using Target = std::pair<const std::vector<ExpertLayer::Projection>*, Rows>;

  absl::Status Route(const ExpertRows& rows) {
    const int64_t experts = rows.logits.width, tokens = rows.hidden.count;
    logits_.resize(rows.logits.size() + rows.shared_logits.size());
    PSA_RETURN_IF_ERROR(backend_.Download(rows.logits.data, logits_));
    terms_.clear();
    weights_.clear();
    for (int token = 0; token < tokens; ++token) {
      const auto logits = std::span(logits_).subspan(token * experts, experts);
      const float total =
          layer_.sigmoid ? ChooseBySigmoid(logits) : ChooseBySoftmax(logits);
      for (size_t i = terms_.size() - layer_.used; i < terms_.size(); ++i)
        weights_[i] *=
            (layer_.scales.empty() ? 1 : layer_.scales[terms_[i]]) / total;
      if (rows.shared.width == 0) continue;
      terms_.push_back(rows.visits.count + token);
      weights_.push_back(QuickSigmoid(logits_[tokens * experts + token]));
    }
    groups_.clear();
    tokens_.resize(rows.visits.count);
    const int stride = std::ssize(terms_) / tokens;
    Sort(0, rows.decode_rows, stride, /*decode=*/true);
    Sort(rows.decode_rows, tokens, stride, /*decode=*/false);
    return absl::OkStatus();
  }

  // These two add one token's experts to `terms_`, and their weights to
  // `weights_`. They return what those must be divided by.
  float ChooseBySoftmax(std::span<float> logits) {
    for (size_t i = 0; i < layer_.router_bias.size(); ++i)
      logits[i] += layer_.router_bias[i];
    const float best = Largest(logits);
    float total = 0;
    for (int i = 0; i < layer_.used; ++i) {
      const auto chosen = std::ranges::max_element(logits);
      terms_.push_back(chosen - logits.begin());
      total += weights_.emplace_back(
          std::exp(std::exchange(*chosen, kTaken) - best));
    }
    if (!layer_.normalize) {
      for (const float logit : logits) total += std::exp(logit - best);
    }
    return total;
  }

  float ChooseBySigmoid(std::span<float> logits) {
    for (float& logit : logits) logit = 1 / (1 + std::exp(-logit));
    ranks_.assign(logits.begin(), logits.end());
    for (size_t i = 0; i < layer_.router_bias.size(); ++i)
      ranks_[i] += layer_.router_bias[i];
    float total = 1e-20f;
    for (int i = 0; i < layer_.used; ++i) {
      const auto chosen = std::ranges::max_element(ranks_);
      *chosen = kTaken;
      terms_.push_back(chosen - ranks_.begin());
      total += weights_.emplace_back(logits[terms_.back()]);
    }
    return total;
  }

  // Replaces the experts of the tokens [begin, end) with their visits' rows.
  // Each token has `stride` terms.
  void Sort(int begin, int end, int stride, bool decode) {
    const auto chosen = [&](int64_t token) {
      return std::span(terms_).subspan(token * stride, layer_.used);
    };
    next_rows_.assign(layer_.gate.size(), 0);
    for (int token = begin; token < end; ++token) {
      for (const int32_t expert : chosen(token)) ++next_rows_[expert];
    }
    int first = begin * layer_.used;
    for (int expert = 0; expert < std::ssize(next_rows_); ++expert) {
      const int count = std::exchange(next_rows_[expert], first);
      if (count > 0) groups_.push_back({expert, first, count, decode});
      first += count;
    }
    for (int token = begin; token < end; ++token) {
      for (int32_t& term : chosen(token)) {
        term = next_rows_[term]++;
        tokens_[term] = token;
      }
    }
  }

  void Multiply(const Rows& input, std::initializer_list<Target> targets) {
    products_.clear();
    // Reserved, since a reallocation would leave `calls_` dangling.
    products_.reserve(groups_.size() * targets.size());
    calls_.clear();
    for (const auto& [expert, first, count, decode] : groups_) {
      for (const auto& [projections, output] : targets)
        products_.push_back(
            {(*projections)[expert].matrix, output.Slice(first, count)});
      calls_.push_back({input.Slice(first, count), decode ? count : 0,
                        std::span(products_).last(targets.size())});
    }
    backend_.GroupedMatMul(calls_);
    for (const auto& [expert, first, count, decode] : groups_) {
      for (const auto& [projections, output] : targets) {
        if (float* const bias = (*projections)[expert].bias)
          backend_.Add({bias, 1, output.width}, output.Slice(first, count));
      }
    }
  }

  Backend& backend_;
  const ExpertLayer layer_;
  std::vector<Group> groups_;
  // The token of each visit's row.
  std::vector<int32_t> tokens_;
  // Token by token, the rows that add up to its output, and their weights.
  std::vector<int32_t> terms_;
  std::vector<float> weights_;

  // Kept from step to step, for their memory.
  std::vector<float> logits_, ranks_;
  std::vector<int32_t> next_rows_;
  std::vector<Product> products_;
  std::vector<MatMulGroup> calls_;
};

}  // namespace

std::unique_ptr<Experts> NewGroupedExperts(Backend& backend,
                                           ExpertLayer layer) {
  return std::make_unique<GroupedExperts>(backend, std::move(layer));
}

}  // namespace psa::kernels
