#include "worker/sampling/sampler.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "kernels/quick_math.h"

namespace psa::worker {
namespace {

// SplitMix64's output function.
uint64_t Mix(uint64_t bits) {
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  return bits ^ bits >> 31;
}

// A token this far behind the best, after temperature, is never drawn. Even a
// million of them hold less than a thousandth of the weight.
constexpr float kNegligibleGap = 21;

constexpr size_t kRunTokens = 128;

bool AnyReaches(std::span<const float> logits, float least) {
  int count = 0;
  for (const float logit : logits) count += logit >= least ? 1 : 0;
  return count > 0;
}

// Ties go to the lower id, so that the order is the same everywhere.
constexpr auto kHeavierFirst = [](const auto& a, const auto& b) {
  return a.weight != b.weight ? a.weight > b.weight : a.token < b.token;
};

template <typename Range>
double TotalWeight(const Range& candidates) {
  double total = 0;
  for (const auto& candidate : candidates) total += candidate.weight;
  return total;
}

// A copy, until this thread's next call.
std::span<float> Mask(std::span<const float> logits,
                      std::span<const uint32_t> allowed) {
  thread_local std::vector<float> masked;
  masked.assign(logits.size(), -std::numeric_limits<float>::infinity());
  for (size_t first = 0; first < logits.size(); first += 32) {
    uint32_t bits = allowed[first / 32];
    if (bits == ~0U && first + 32 <= logits.size()) {
      std::copy_n(&logits[first], 32, &masked[first]);
      continue;
    }
    for (; bits != 0; bits &= bits - 1) {
      const size_t token = first + std::countr_zero(bits);
      if (token < logits.size()) masked[token] = logits[token];
    }
  }
  return masked;
}

}  // namespace

// A GPU gives -infinity for the tokens that it has not picked.
absl::Status CheckFinite(std::span<const float> logits) {
  constexpr float kInfinity = std::numeric_limits<float>::infinity();
  int usable = 0, finite = 0;
  for (const float logit : logits) {
    usable += logit < kInfinity ? 1 : 0;
    finite += logit > -kInfinity ? 1 : 0;
  }
  if (usable == std::ssize(logits) && finite > 0) return absl::OkStatus();
  return absl::InternalError(
      "the model's logits are not finite; its weights may be damaged");
}

double UniformDraw(uint64_t seed, int position) {
  constexpr uint64_t kGoldenGamma = 0x9e3779b97f4a7c15;
  return static_cast<double>(Mix(Mix(seed) + kGoldenGamma * (position + 1)) >>
                             11) *
         0x1p-53;
}

Sampler::Sampler(const v1::SamplingOptions& options) : options_(options) {
  if (!options.has_temperature()) options_.set_temperature(1);
  if (!options.has_top_p()) options_.set_top_p(1);
  if (!options.has_repetition_penalty()) options_.set_repetition_penalty(1);
  has_penalties_ = options_.repetition_penalty() != 1 ||
                   options.presence_penalty() != 0 ||
                   options.frequency_penalty() != 0;
}

void Sampler::Observe(int32_t token, bool in_reply) {
  if (!has_penalties_) return;
  Count& count = counts_[token];
  ++count.anywhere;
  count.in_reply += in_reply ? 1 : 0;
  if (!options_.has_penalty_last_n()) return;
  window_.emplace_back(token, in_reply);
  if (window_.size() <= options_.penalty_last_n()) return;
  const auto [oldest, was_in_reply] = window_.front();
  window_.pop_front();
  counts_[oldest].in_reply -= was_in_reply ? 1 : 0;
  if (--counts_[oldest].anywhere == 0) counts_.erase(oldest);
}

int Sampler::logits_needed() const {
  if (has_penalties_ || !options_.logit_bias().empty()) return 0;
  if (options_.temperature() == 0) return 1;
  // Draw sorts them only if there is one more.
  return options_.top_k() > 0 ? options_.top_k() + 1 : 0;
}

int32_t Sampler::Sample(std::span<float> logits, int position,
                        std::span<const int32_t> banned,
                        std::span<const uint32_t> allowed) {
  Adjust(logits);
  for (const int32_t token : banned) {
    if (token < 0 || token >= std::ssize(logits)) continue;
    originals_.push_back({logits[token], token});
    logits[token] = std::numeric_limits<float>::lowest();
  }
  const int32_t token =
      Draw(allowed.empty() ? logits : Mask(logits, allowed), position);
  for (size_t i = originals_.size(); i-- > 0;)
    logits[originals_[i].token] = originals_[i].weight;
  return token;
}

void Sampler::Adjust(std::span<float> logits) {
  originals_.clear();
  for (const auto& [token, bias] : options_.logit_bias()) {
    if (token < 0 || token >= std::ssize(logits)) continue;
    originals_.push_back({logits[token], token});
    logits[token] += bias;
  }
  const float repetition = options_.repetition_penalty();
  for (const auto& [token, count] : counts_) {
    float& logit = logits[token];
    originals_.push_back({logit, token});
    logit = logit > 0 ? logit / repetition : logit * repetition;
    if (count.in_reply > 0) {
      logit -= options_.presence_penalty() +
               count.in_reply * options_.frequency_penalty();
    }
  }
}

int32_t Sampler::Draw(std::span<const float> logits, int position) {
  const float best = kernels::Largest(logits);
  const float temperature = options_.temperature();
  const float least = best - kNegligibleGap * temperature;
  candidates_.clear();
  for (size_t first = 0; first < logits.size(); first += kRunTokens) {
    const auto run =
        logits.subspan(first, std::min(kRunTokens, logits.size() - first));
    // Most runs have no candidate, and this test is vectorised.
    if (!std::isinf(best) && !AnyReaches(run, least)) continue;
    for (int32_t token = first; std::cmp_less(token, first + run.size());
         ++token) {
      if (logits[token] == best && (temperature == 0 || std::isinf(best)))
        return token;
      if (logits[token] >= least) candidates_.push_back({logits[token], token});
    }
  }
  // Only logits that are all NaN leave none.
  if (candidates_.empty()) return 0;

  if (const size_t top_k = options_.top_k();
      top_k > 0 && top_k < candidates_.size()) {
    std::partial_sort(candidates_.begin(), candidates_.begin() + top_k,
                      candidates_.end(), kHeavierFirst);
    candidates_.resize(top_k);
  }
  for (Candidate& candidate : candidates_)
    candidate.weight =
        kernels::QuickExp((candidate.weight - best) / temperature);
  if (options_.top_p() < 1) KeepNucleus(options_.top_p());
  // The best token's weight is 1.
  std::erase_if(candidates_, [&](const Candidate& candidate) {
    return candidate.weight < options_.min_p();
  });

  double left =
      UniformDraw(options_.seed(), position) * TotalWeight(candidates_);
  for (const Candidate& candidate : candidates_) {
    left -= candidate.weight;
    if (left < 0) return candidate.token;
  }
  return candidates_.back().token;
}

void Sampler::KeepNucleus(float top_p) {
  const double total = TotalWeight(candidates_);
  // Tokens this light cannot make up the rest even together, so need no
  // sorting.
  const double too_light = (1 - top_p) * total / std::ssize(candidates_);
  std::erase_if(candidates_, [&](const Candidate& candidate) {
    return candidate.weight < too_light;
  });
  std::ranges::sort(candidates_, kHeavierFirst);
  size_t kept = 0;
  for (double sum = 0; kept < candidates_.size() && sum < top_p * total; ++kept)
    sum += candidates_[kept].weight;
  candidates_.resize(kept);
}

Logprobs::Logprobs(std::span<const float> logits) : logits_(logits) {
  const float best = kernels::Largest(logits);
  double total = 0;
  for (const float logit : logits) total += kernels::QuickExp(logit - best);
  log_total_ = best + std::log(total);
}

v1::TokenLogprob Logprobs::Of(int32_t token) const {
  v1::TokenLogprob result;
  result.set_token(token);
  result.set_logprob(logits_[token] - log_total_);
  return result;
}

std::vector<v1::TokenLogprob> Logprobs::Top(int count) const {
  if (count == 0) return {};
  std::vector<int32_t> tokens(logits_.size());
  std::iota(tokens.begin(), tokens.end(), 0);
  count = std::min<int>(count, tokens.size());
  std::partial_sort(tokens.begin(), tokens.begin() + count, tokens.end(),
                    [&](int32_t a, int32_t b) {
                      return logits_[a] != logits_[b] ? logits_[a] > logits_[b]
                                                      : a < b;
                    });
  std::vector<v1::TokenLogprob> top(count);
  for (int i = 0; i < count; ++i) top[i] = Of(tokens[i]);
  return top;
}

}  // namespace psa::worker
