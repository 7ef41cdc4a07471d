#include "worker/speculation/draft_model.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <deque>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "kvstore/client/local_link.h"
#include "worker/engine/engine.h"
#include "worker/sampling/sampler.h"
#include "worker/speculation/acceptance_rate.h"

namespace psa::worker {
namespace {

// A sequence that does not fit goes without this model's drafts.
constexpr int64_t kPoolBytes = int64_t{1} << 30;
// How much of its context the model reads beside one step of the target.
constexpr int kCatchUpTokens = 256;
// More tokens than this are quicker to prefill than to decode.
constexpr int kMostDecodeRows = 8;
// Draft tokens are classed by their probability under the draft model.
constexpr int kClasses = 5;
// After so many steps without a draft one is tried, to see if it pays by now.
constexpr int kStepsBetweenTrials = 32;

// What all of a model's drafters use.
struct Shared {
  std::unique_ptr<Engine> engine;
  // Tokens below this are in both vocabularies.
  int vocabulary_size = 0;
  // The recent mean of a decode step.
  double step_seconds = 0;
};

// With the target's seed, a draft is drawn as the target would draw it.
v1::SamplingOptions SamplingFor(const v1::SequenceStart& start,
                                const Shared& shared) {
  v1::SamplingOptions options = start.sampling();
  options.clear_logit_bias();
  options.set_top_k(
      std::min<uint32_t>(options.top_k(), shared.vocabulary_size));
  return options;
}

class ModelDrafter final : public Drafter {
 public:
  ModelDrafter(Shared& shared, const v1::SequenceStart& start)
      : shared_(shared),
        engine_(*shared.engine),
        salt_(start.cache_salt()),
        sampler_(SamplingFor(start, shared)) {
    for (int i = 0; i < kClasses; ++i)
      rates_.emplace_back((i + 0.75) / kClasses);
  }

  void Append(std::span<const int32_t> tokens, bool /*in_reply*/) override {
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

  Draft Propose(const DraftTerms& terms) override {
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

 private:
  static constexpr double kPrior = 0.65;

  struct Guess {
    int32_t token;
    AcceptanceRate* rate;
  };

  // Whether another step of this model is worth its time and its row, after a
  // draft that is accepted with `probability`.
  bool Pays(double probability, const DraftTerms& terms) const {
    return probability * any_rate_.value() >
           terms.break_even + shared_.step_seconds * terms.tokens_per_second;
  }

  absl::StatusOr<std::span<float>> Step(Sequence& sequence,
                                        std::span<const int32_t> tokens) {
    const bool decode = tokens.size() <= kMostDecodeRows;
    if (decode) {
      tokens = tokens.first(
          std::min<int>(tokens.size(), MaxDecodeRows(sequence.length())));
    }
    const auto start = std::chrono::steady_clock::now();
    PSA_ASSIGN_OR_RETURN(const std::span<StepOutput> outputs,
                         engine_.Step({{{&sequence, tokens, decode}}}));
    const std::chrono::duration<double> time =
        std::chrono::steady_clock::now() - start;
    if (decode)
      shared_.step_seconds += 0.1 * (time.count() - shared_.step_seconds);
    return outputs[0].logits;
  }

  // Returns the logits after the newest token, or none while the model is still
  // behind.
  absl::StatusOr<std::span<float>> CatchUp() {
    if (sequence_ == nullptr) {
      PSA_ASSIGN_OR_RETURN(
          sequence_, engine_.NewSharingSequence({.mode = AttentionMode::kDense},
                                                salt_, tokens_));
    }
    const int end =
        std::min<int>(tokens_.size(), sequence_->length() + kCatchUpTokens);
    std::span<float> logits;
    while (sequence_->length() < end) {
      PSA_ASSIGN_OR_RETURN(
          logits, Step(*sequence_, std::span(tokens_).first(end).subspan(
                                       sequence_->length())));
    }
    return end == std::ssize(tokens_) ? logits : std::span<float>();
  }

  absl::StatusOr<Draft> Generate(const DraftTerms& terms) {
    Draft draft;
    guesses_.clear();
    PSA_ASSIGN_OR_RETURN(std::span<float> logits, CatchUp());
    // Only one step can be taken back, so the draft goes on in a fork.
    std::unique_ptr<Sequence> fork;
    for (double probability = 1; !logits.empty();) {
      logits = logits.first(shared_.vocabulary_size);
      PSA_RETURN_IF_ERROR(CheckFinite(logits));
      const int32_t token =
          sampler_.Sample(logits, tokens_.size() + draft.tokens.size());
      const double confidence = std::exp(Logprobs(logits).Of(token).logprob());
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
      PSA_ASSIGN_OR_RETURN(logits, Step(*fork, {&token, 1}));
    }
    return draft;
  }

  Shared& shared_;
  Engine& engine_;
  const std::string salt_;
  Sampler sampler_;
  std::vector<int32_t> tokens_;
  // It holds a prefix of `tokens_`, and never a draft.
  std::unique_ptr<Sequence> sequence_;
  // The latest draft's tokens whose outcome is not known yet.
  std::deque<Guess> guesses_;
  std::vector<AcceptanceRate> rates_;
  AcceptanceRate any_rate_{kPrior};
  int idle_steps_ = 0;
  bool failed_ = false;
};

// Models of one family may differ in their control tokens and their padding.
absl::Status CheckSameTokenizer(const model::Model& draft,
                                const model::Model& target, int size) {
  PSA_ASSIGN_OR_RETURN(const auto ours, draft.LoadTokenizer());
  PSA_ASSIGN_OR_RETURN(const auto theirs, target.LoadTokenizer());
  for (int32_t token = 0; token < size; ++token) {
    const absl::string_view a = ours->Piece(token), b = theirs->Piece(token);
    if (a == b || a.empty() || b.empty() || ours->IsControl(token) ||
        theirs->IsControl(token))
      continue;
    return absl::InvalidArgumentError(absl::StrCat(
        "--draft-model needs the tokenizer of ", target.name(), ", but ",
        draft.name(), " differs from it at token ", token));
  }
  return absl::OkStatus();
}

class EngineDraftModel final : public DraftModel {
 public:
  explicit EngineDraftModel(std::unique_ptr<model::Model> model)
      : model_(std::move(model)) {}

  absl::Status Start(const model::Model& target, const EngineOptions& options) {
    shared_.vocabulary_size = std::min(model_->config().vocabulary_size,
                                       target.config().vocabulary_size);
    PSA_RETURN_IF_ERROR(
        CheckSameTokenizer(*model_, target, shared_.vocabulary_size));
    PSA_ASSIGN_OR_RETURN(link_, kvstore::NewLocalLink({.pool_bytes = kPoolBytes,
                                                       .disk_bytes = 0}));
    // A GPU's memory goes to the target's pool.
    PSA_ASSIGN_OR_RETURN(shared_.engine,
                         Engine::Create(*model_,
                                        {.device = "cpu",
                                         .threads = options.threads,
                                         .kv_type = "q8",
                                         .max_step_tokens = kCatchUpTokens,
                                         .max_sequences = 1},
                                        link_.get()));
    return absl::OkStatus();
  }

  std::unique_ptr<Drafter> NewDrafter(const v1::SequenceStart& start) override {
    return std::make_unique<ModelDrafter>(shared_, start);
  }

 private:
  const std::unique_ptr<model::Model> model_;
  std::unique_ptr<kvstore::StoreLink> link_;
  Shared shared_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<DraftModel>> DraftModel::Create(
    std::unique_ptr<model::Model> model, const model::Model& target,
    const EngineOptions& options) {
  auto draft = std::make_unique<EngineDraftModel>(std::move(model));
  PSA_RETURN_IF_ERROR(draft->Start(target, options));
  return draft;
}

}  // namespace psa::worker
