#include "worker/engine/plan_runner.h"

#include <algorithm>
#include <limits>
#include <set>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "proto/attention_options.h"

namespace psa::worker {
namespace {

v1::StepAttention Summarize(std::span<const LayerReads> layers) {
  v1::StepAttention attention;
  double estimated = 0;
  double audited = 0;
  int audited_heads = 0;
  for (const LayerReads& layer : layers) {
    attention.set_bytes_read(attention.bytes_read() + layer.bytes_read);
    attention.set_bytes_skipped(attention.bytes_skipped() +
                                layer.bytes_skipped);
    attention.set_dense_bytes(attention.dense_bytes() + layer.dense_bytes);
    estimated += layer.estimated_mass;
    for (const float mass : layer.true_mass) audited += mass;
    audited_heads += std::ssize(layer.true_mass);
  }
  // A model with only sliding windows drops nothing.
  attention.set_estimated_mass(layers.empty() ? 1
                                              : estimated / std::ssize(layers));
  if (audited_heads > 0) attention.set_audited_mass(audited / audited_heads);
  return attention;
}

// If a sequence's second input failed, that would free it under the first.
absl::Status CheckInputsDiffer(const v1::StepPlan& plan) {
  std::set<uint64_t> named;
  for (const v1::SequenceInput& input : plan.inputs()) {
    if (named.insert(input.sequence()).second) continue;
    return absl::InternalError(absl::StrCat("the plan of step ", plan.step(),
                                            " names sequence ",
                                            input.sequence(), " twice"));
  }
  return absl::OkStatus();
}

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

void WriteLogprobs(
    std::span<const float> logits, int32_t token, int count,
    v1::TokenLogprob& chosen,
    google::protobuf::RepeatedPtrField<v1::TokenLogprob>& alternatives) {
  const Logprobs logprobs(logits);
  chosen = logprobs.Of(token);
  for (const v1::TokenLogprob& other : logprobs.Top(count))
    *alternatives.Add() = other;
}

}  // namespace

v1::WorkerHello PlanRunner::Hello() const {
  v1::WorkerHello hello;
  hello.set_device(engine_.device());
  hello.set_max_context(engine_.options().max_context);
  hello.set_max_step_tokens(engine_.options().max_step_tokens);
  hello.set_max_sequences(engine_.options().max_sequences);
  const PoolBudget budget = engine_.budget();
  hello.set_pool_bytes(budget.pool);
  hello.set_bytes_per_sequence(budget.whole.per_sequence);
  hello.set_bytes_per_token(budget.whole.per_token);
  hello.set_caches_prefixes(true);
  *hello.mutable_attention() = DescribeDefaults(engine_.options().attention);
  if (budget.behind > 0) {
    v1::Tiering& tiering = *hello.mutable_tiering();
    tiering.set_tier_bytes(budget.behind);
    tiering.set_resident_bytes_per_sequence(budget.resident.per_sequence);
    tiering.set_resident_bytes_per_token(budget.resident.per_token);
    tiering.set_step_bytes(budget.step);
  }
  return hello;
}

absl::StatusOr<v1::StepResult> PlanRunner::Run(const v1::StepPlan& plan) {
  PSA_RETURN_IF_ERROR(CheckInputsDiffer(plan));
  for (const uint64_t id : plan.releases()) sequences_.erase(id);
  if (!plan.releases().empty()) PSA_RETURN_IF_ERROR(engine_.ReturnSpareSlots());
  v1::StepResult result;
  result.set_step(plan.step());
  for (const v1::SequenceStart& start : plan.starts())
    *result.add_hits() = Start(start);

  inputs_.clear();
  outputs_.clear();
  for (const v1::SequenceInput& input : plan.inputs()) {
    v1::SequenceOutput* output = result.add_outputs();
    output->set_sequence(input.sequence());
    const absl::StatusOr<StepInput> prepared = Prepare(input, *output);
    if (prepared.ok()) {
      inputs_.push_back(*prepared);
      outputs_.push_back(output);
    } else {
      Fail(prepared.status(), *output);
    }
  }

  PSA_RETURN_IF_ERROR(RunInputs());
  if (sequences_.empty()) PSA_RETURN_IF_ERROR(engine_.FlushWrites());
  if (plan.has_cache_command())
    *result.mutable_cache_report() = engine_.Administer(plan.cache_command());
  for (const auto& [id, state] : sequences_) {
    if (state.matcher && state.matcher->loading())
      result.add_loading_grammars(id);
  }
  result.set_pool_used_bytes(engine_.pool_used_bytes());
  engine_.WriteStats(*result.mutable_cache());
  return result;
}

absl::Status PlanRunner::RunInputs() {
  PSA_ASSIGN_OR_RETURN(StepOutcome outcome, engine_.Append(inputs_));
  // The disk may have less room than was promised. The newest fail first.
  while (const auto* refusal = std::get_if<Refusal>(&outcome)) {
    Fail(refusal->cause, *outputs_.back());
    inputs_.pop_back();
    outputs_.pop_back();
    PSA_ASSIGN_OR_RETURN(outcome, engine_.Append(inputs_));
  }
  PSA_RETURN_IF_ERROR(engine_.Commit({}));
  for (size_t i = 0; i < inputs_.size(); ++i) {
    const StepOutput& result = std::get<std::span<StepOutput>>(outcome)[i];
    const absl::Status status =
        result.status.ok() ? WriteOutput(inputs_[i], result, *outputs_[i])
                           : result.status;
    if (!status.ok()) Fail(status, *outputs_[i]);
  }
  return absl::OkStatus();
}

v1::PrefixHit PlanRunner::Start(const v1::SequenceStart& start) {
  SequenceState& state =
      sequences_.insert_or_assign(start.sequence(), SequenceState(start))
          .first->second;
  const std::span<const int32_t> tokens(start.tokens().data(),
                                        start.tokens_size());
  const AttentionSettings attention =
      ResolveAttention(start.attention(), engine_.options().attention);
  // The cache holds no logits.
  state.sequence =
      state.scores_prompt()
          ? engine_.NewSequence(attention)
          : engine_.NewSharingSequence(attention, start.cache_salt(), tokens);
  if (start.has_grammar() && matchers_ == nullptr) {
    state.sequence = absl::UnimplementedError("this worker has no grammars");
  } else if (start.has_grammar()) {
    state.matcher = matchers_->NewMatcher(start.grammar());
    state.start.clear_grammar();
  }
  v1::PrefixHit hit;
  hit.set_sequence(start.sequence());
  if (state.sequence.ok()) hit.set_cached_tokens((*state.sequence)->length());
  state.Observe(tokens.first(hit.cached_tokens()), /*position=*/0);
  return hit;
}

void PlanRunner::SequenceState::Observe(std::span<const int32_t> tokens,
                                        int64_t position) {
  for (const int32_t token : tokens) {
    const bool in_reply = position++ >= start.prompt_tokens();
    sampler.Observe(token, in_reply);
    if (in_reply && matcher) matcher->Accept(token);
  }
}

void PlanRunner::SequenceState::Score(int position,
                                      std::span<const float> logits,
                                      v1::SequenceOutput& output) const {
  if (position >= start.tokens_size()) return;
  const int32_t token = start.tokens(position);
  v1::PromptLogprob& scored = *output.add_prompt_logprobs();
  scored.set_position(position);
  scored.mutable_token()->set_token(token);
  scored.mutable_token()->set_logprob(std::numeric_limits<float>::quiet_NaN());
  if (token < 0 || token >= std::ssize(logits)) return;
  WriteLogprobs(logits, token, start.top_logprobs(), *scored.mutable_token(),
                *scored.mutable_alternatives());
}

absl::StatusOr<StepInput> PlanRunner::Prepare(const v1::SequenceInput& input,
                                              v1::SequenceOutput& output) {
  const auto found = sequences_.find(input.sequence());
  if (found == sequences_.end()) {
    return absl::NotFoundError(
        absl::StrCat("sequence ", input.sequence(), " was not started"));
  }
  const SequenceState& state = found->second;
  PSA_RETURN_IF_ERROR(state.sequence.status());
  StepInput prepared{.sequence = state.sequence->get(),
                     .tokens = {input.tokens().data(),
                                static_cast<size_t>(input.tokens_size())},
                     .decode = input.tokens().empty(),
                     .logit_rows = input.sample() ? 1 : 0};
  if (prepared.decode) {
    if (!state.last_sampled)
      return absl::FailedPreconditionError(
          "there is no sampled token to decode");
    prepared.tokens = {&*state.last_sampled, 1};
  }
  // Checked here, so that a bad input fails alone.
  PSA_RETURN_IF_ERROR(engine_.Check(prepared));
  if (!prepared.decode && state.scores_prompt()) {
    const int first = prepared.sequence->length();
    if (first == 0) state.Score(0, /*logits=*/{}, output);
    prepared.each_logits = [&state, &output, first](
                               int token, std::span<const float> logits) {
      state.Score(first + token + 1, logits, output);
    };
  }
  if (!state.matcher && !state.start.has_top_logprobs() &&
      state.start.min_tokens() == 0)
    prepared.top_logits = state.sampler.logits_needed();
  prepared.audit =
      prepared.decode &&
      UniformDraw(input.sequence(), prepared.sequence->length()) < audit_rate_;
  return prepared;
}

absl::Status PlanRunner::WriteOutput(const StepInput& input,
                                     const StepOutput& result,
                                     v1::SequenceOutput& output) {
  SequenceState& state = sequences_.at(output.sequence());
  const int length = input.sequence->length();
  state.Observe(input.tokens, length - std::ssize(input.tokens));
  if (input.decode) *output.mutable_attention() = Summarize(result.reads);
  output.set_prefill_pairs(result.prefill.pairs);
  output.set_dense_prefill_pairs(result.prefill.dense_pairs);
  state.last_sampled.reset();
  if (input.logit_rows == 0) return absl::OkStatus();
  PSA_RETURN_IF_ERROR(CheckFinite(result.logits));

  const v1::SequenceStart& start = state.start;
  std::span<const int32_t> banned;
  if (length - int64_t{start.prompt_tokens()} < start.min_tokens())
    banned = std::span(start.end_tokens().data(), start.end_tokens().size());
  std::span<const uint32_t> allowed;
  if (state.matcher) {
    PSA_ASSIGN_OR_RETURN(allowed, state.matcher->NextTokens());
  }
  const int32_t token =
      state.sampler.Sample(result.logits, length, banned, allowed);
  state.last_sampled = token;
  output.mutable_sampled()->set_token(token);
  if (start.has_top_logprobs()) {
    WriteLogprobs(result.logits, token, start.top_logprobs(),
                  *output.mutable_sampled(), *output.mutable_alternatives());
  }
  return absl::OkStatus();
}

void PlanRunner::Fail(const absl::Status& status, v1::SequenceOutput& output) {
  output.set_error_code(static_cast<int>(status.code()));
  output.set_error_message(std::string(status.message()));
  // A plan already in flight may name the sequence again, and gets the same
  // error.
  const auto found = sequences_.find(output.sequence());
  if (found != sequences_.end()) found->second.sequence = status;
}

}  // namespace psa::worker
