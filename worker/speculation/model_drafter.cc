#include "worker/speculation/model_drafter.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <utility>

#include "base/log.h"
#include "base/status_macros.h"
#include "kvstore/client/local_link.h"

namespace psa::worker {
namespace {

// A sequence that does not fit goes without the model's drafts.
constexpr int64_t kPoolBytes = int64_t{1} << 30;
// More tokens than this are quicker to prefill than to decode.
constexpr int kMostDecodeRows = 8;
// Draft tokens are classed by their probability under the draft model.
constexpr int kClasses = 5;
// After so many steps without a draft one is tried, to see if it pays by now.
constexpr int kStepsBetweenTrials = 32;

// With the target's seed, a draft is drawn as the target would draw it.
v1::SamplingOptions SamplingFor(const v1::SequenceStart& start,
                                int vocabulary_size) {
  v1::SamplingOptions options = start.sampling();
  options.clear_logit_bias();
  options.set_top_k(std::min<uint32_t>(options.top_k(), vocabulary_size));
  return options;
}

}  // namespace

absl::Status DraftModel::Start(std::unique_ptr<model::Model> model,
                               int vocabulary_size, int threads) {
  model_ = std::move(model);
  vocabulary_size_ = vocabulary_size;
  PSA_ASSIGN_OR_RETURN(link_, kvstore::NewLocalLink(
                                  {.pool_bytes = kPoolBytes, .disk_bytes = 0}));
  // A GPU's memory goes to the target's pool.
  PSA_ASSIGN_OR_RETURN(engine_, Engine::Create(*model_,
                                               {.device = "cpu",
                                                .threads = threads,
                                                .kv_type = "q8",
                                                .max_step_tokens = kStepTokens,
                                                .max_sequences = 1},
                                               link_.get()));
  return absl::OkStatus();
}

ModelDrafter::ModelDrafter(DraftModel& model, const v1::SequenceStart& start)
    : engine_(model.engine()),
      model_(model),
      sampler_(SamplingFor(start, model.vocabulary_size())) {
  for (int i = 0; i < kClasses; ++i) rates_.emplace_back((i + 0.75) / kClasses);
}

void ModelDrafter::Append(std::span<const int32_t> tokens, bool /*in_reply*/) {
  for (const int32_t token : tokens) {
    tokens_.push_back(token);
    if (guesses_.empty()) continue;
    const bool right = guesses_.front().token == token;
    guesses_.front().rate->Observe(right);
    any_rate_.Observe(right);
    guesses_.pop_front();
    if (!right) guesses_.clear();
  }
}

Draft ModelDrafter::Propose(const DraftTerms& terms) {
  if (failed_ || terms.max_tokens == 0) return {};
  if (!Pays(1, terms) &&
      (terms.break_even > kPrior || ++idle_steps_ < kStepsBetweenTrials))
    return {};
  idle_steps_ = 0;
  absl::StatusOr<Draft> draft = Generate(terms);
  if (draft.ok()) return *std::move(draft);
  Log(LogLevel::kInfo, "a request goes on without the draft model",
      {{"why", draft.status().message()}});
  failed_ = true;
  sequence_.reset();
  return {};
}

StepInput ModelDrafter::InputFor(Sequence& sequence,
                                 std::span<const int32_t> tokens) {
  const bool decode = tokens.size() <= kMostDecodeRows;
  const size_t most =
      decode ? MaxDecodeRows(sequence.length()) : DraftModel::kStepTokens;
  return {&sequence, tokens.first(std::min(tokens.size(), most)), decode};
}

bool ModelDrafter::Pays(double probability, const DraftTerms& terms) const {
  return probability * any_rate_.value() >
         terms.break_even + model_.token_seconds() * terms.tokens_per_second;
}

absl::StatusOr<Draft> ModelDrafter::Generate(const DraftTerms& terms) {
  Draft draft;
  guesses_.clear();
  auto start = std::chrono::steady_clock::now();
  const int length = sequence_ == nullptr ? 0 : sequence_->length();
  PSA_ASSIGN_OR_RETURN(std::span<float> logits, CatchUp());
  // Reading a prompt says nothing of what a token costs.
  bool timed = !logits.empty() && length > 0 &&
               sequence_->length() - length <= kMostDecodeRows;
  // Only one step can be taken back, so the draft goes on in a fork.
  std::unique_ptr<Sequence> fork;
  for (double probability = 1; !logits.empty(); timed = true) {
    logits = logits.first(model_.vocabulary_size());
    PSA_RETURN_IF_ERROR(CheckFinite(logits));
    const int32_t token =
        sampler_.Sample(logits, tokens_.size() + draft.tokens.size());
    const double confidence = std::exp(Logprobs(logits).Of(token).logprob());
    const auto now = std::chrono::steady_clock::now();
    if (timed)
      model_.ObserveToken(std::chrono::duration<double>(now - start).count());
    start = now;

    AcceptanceRate& rate =
        rates_[std::min<int>(confidence * kClasses, kClasses - 1)];
    guesses_.push_back({token, &rate});
    probability *= rate.value();
    if (probability < terms.break_even) break;
    draft.tokens.push_back(token);
    draft.expected += probability;
    if (std::ssize(draft.tokens) == terms.max_tokens ||
        !Pays(probability, terms))
      break;
    if (fork == nullptr) {
      PSA_ASSIGN_OR_RETURN(fork,
                           engine_.Fork(*sequence_, sequence_->attention()));
    }
    PSA_ASSIGN_OR_RETURN(logits, Extend(*fork, token));
  }
  return draft;
}

}  // namespace psa::worker
