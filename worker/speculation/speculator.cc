#include "worker/speculation/speculator.h"

#include <algorithm>

#include "worker/speculation/lookup_drafter.h"

namespace psa::worker {
namespace {

// Asks a costly drafter only if a cheap one expects less than a token.
class FallbackDrafter final : public Drafter {
 public:
  FallbackDrafter(std::unique_ptr<Drafter> cheap,
                  std::unique_ptr<Drafter> costly)
      : cheap_(std::move(cheap)), costly_(std::move(costly)) {}

  void Append(std::span<const int32_t> tokens, bool in_reply) override {
    cheap_->Append(tokens, in_reply);
    costly_->Append(tokens, in_reply);
  }

  Draft Propose(const DraftTerms& terms) override {
    Draft first = cheap_->Propose(terms);
    if (first.expected >= 1) return first;
    Draft second = costly_->Propose(terms);
    return std::move(second.expected > first.expected ? second : first);
  }

  int hidden_state_window() const override {
    return costly_->hidden_state_window();
  }
  void AppendHiddenStates(std::span<const float> states) override {
    costly_->AppendHiddenStates(states);
  }

 private:
  const std::unique_ptr<Drafter> cheap_, costly_;
};

}  // namespace

std::unique_ptr<Drafter> Speculator::NewDrafter(
    const v1::SequenceStart& start) const {
  if (start.speculate() == v1::SPECULATION_OFF ||
      (start.speculate() != v1::SPECULATION_AUTO && !by_default_))
    return nullptr;
  auto lookup = std::make_unique<LookupDrafter>(
      std::span(start.prediction().data(), start.prediction().size()));
  if (model_ == nullptr) return lookup;
  return std::make_unique<FallbackDrafter>(std::move(lookup),
                                           model_->NewDrafter(start));
}

// A row's price is the tokens that its time would yield at the present rate. In
// a large batch that nears a whole token, and drafting stops.
DraftTerms Speculator::Terms(int sequences, int max_tokens) const {
  // A draft that barely pays is not worth the error of these estimates.
  constexpr double kMargin = 1.1;
  const double rate = std::max(sequences / row_cost_.Of(sequences),
                               cost_ > 0 ? tokens_ / cost_ : 0);
  return {.max_tokens = std::min(max_tokens, kMaxDrafts),
          .break_even = kMargin * row_cost_.share() * rate,
          .tokens_per_second = seconds_ > 0 ? tokens_ / seconds_ : 0};
}

void Speculator::Observe(int sequences, int rows, int tokens, double seconds) {
  constexpr double kDecay = 0.9;
  row_cost_.Observe(sequences, rows, seconds);
  tokens_ = kDecay * tokens_ + tokens;
  cost_ = kDecay * cost_ + row_cost_.Of(rows);
  seconds_ = kDecay * seconds_ + seconds;
}

}  // namespace psa::worker
