#include "worker/engine/plan_runner.h"

#include <algorithm>
#include <chrono>
#include <set>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "proto/attention_options.h"

namespace psa::worker {
namespace {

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

}  // namespace

v1::WorkerHello PlanRunner::Hello() const {
  v1::WorkerHello hello;
  hello.set_device(engine_.device());
  hello.set_max_context(engine_.options().max_context);
  hello.set_max_step_tokens(engine_.options().max_step_tokens);
  hello.set_efficient_step_tokens(engine_.efficient_step_tokens());
  hello.set_max_sequences(engine_.options().max_sequences);
  const PoolBudget budget = engine_.budget();
  hello.set_pool_bytes(budget.pool);
  hello.set_bytes_per_sequence(budget.whole.per_sequence);
  hello.set_bytes_per_token(budget.whole.per_token);
  hello.set_caches_prefixes(true);
  hello.set_caches_replies(engine_.options().cache_replies);
  if (speculator_ != nullptr) hello.set_max_drafts(Speculator::kMaxDrafts);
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
  tasks_.clear();
  for (const v1::SequenceInput& input : plan.inputs()) {
    v1::SequenceOutput& output = *result.add_outputs();
    output.set_sequence(input.sequence());
    if (const absl::Status status = Prepare(input, output); !status.ok())
      Fail(status, output);
  }
  if (speculator_ != nullptr) AddDrafts();
  PSA_RETURN_IF_ERROR(RunInputs());
  if (sequences_.empty()) PSA_RETURN_IF_ERROR(engine_.FlushWrites());
  if (plan.has_cache_command())
    *result.mutable_cache_report() = engine_.Administer(plan.cache_command());
  for (const auto& [id, state] : sequences_) {
    if (state.generation.loading_grammar()) result.add_loading_grammars(id);
  }
  result.set_pool_used_bytes(engine_.pool_used_bytes());
  engine_.WriteStats(*result.mutable_cache());
  return result;
}

v1::PrefixHit PlanRunner::Start(const v1::SequenceStart& start) {
  Generation generation(
      start,
      start.has_grammar() && matchers_ != nullptr
          ? matchers_->NewMatcher(start.grammar())
          : nullptr,
      speculator_ != nullptr ? speculator_->NewDrafter(start) : nullptr);
  SequenceState& state =
      sequences_
          .insert_or_assign(start.sequence(),
                            SequenceState{std::move(generation)})
          .first->second;
  const std::span<const int32_t> tokens(start.tokens().data(),
                                        start.tokens_size());
  const AttentionSettings attention =
      ResolveAttention(start.attention(), engine_.options().attention);
  // The cache holds no logits.
  state.sequence =
      state.generation.scores_prompt()
          ? engine_.NewSequence(attention)
          : engine_.NewSharingSequence(attention, start.cache_salt(), tokens);
  if (start.has_grammar() && matchers_ == nullptr)
    state.sequence = absl::UnimplementedError("this worker has no grammars");
  v1::PrefixHit hit;
  hit.set_sequence(start.sequence());
  if (state.sequence.ok()) hit.set_cached_tokens((*state.sequence)->length());
  state.generation.Skip(tokens.first(hit.cached_tokens()));
  return hit;
}

absl::Status PlanRunner::Prepare(const v1::SequenceInput& input,
                                 v1::SequenceOutput& output) {
  const auto found = sequences_.find(input.sequence());
  if (found == sequences_.end()) {
    return absl::NotFoundError(
        absl::StrCat("sequence ", input.sequence(), " was not started"));
  }
  SequenceState& state = found->second;
  Generation& generation = state.generation;
  PSA_RETURN_IF_ERROR(state.sequence.status());
  StepInput prepared{.sequence = state.sequence->get(),
                     .tokens = {input.tokens().data(),
                                static_cast<size_t>(input.tokens_size())},
                     .decode = input.tokens().empty(),
                     .logit_rows = input.sample() ? 1 : 0,
                     .top_logits = generation.top_logits()};
  if (prepared.decode) {
    PSA_ASSIGN_OR_RETURN(prepared.tokens, generation.BeginDecode());
    prepared.weighs_blocks = generation.weighs_blocks();
  }
  prepared.wants_hidden_states =
      generation.WantsHiddenStates(std::ssize(prepared.tokens));
  // Checked here, so that a bad input fails alone.
  PSA_RETURN_IF_ERROR(engine_.Check(prepared));
  if (!prepared.decode && generation.scores_prompt()) {
    const int first = prepared.sequence->length();
    if (first == 0) generation.Score(0, /*logits=*/{}, output);
    prepared.each_logits = [&generation, &output, first](
                               int token, std::span<const float> logits) {
      generation.Score(first + token + 1, logits, output);
    };
  }
  prepared.audit =
      prepared.decode &&
      UniformDraw(input.sequence(), prepared.sequence->length()) < audit_rate_;
  tasks_.push_back(
      {&generation, &output,
       prepared.decode && input.sample() ? input.max_drafts() : 0});
  inputs_.push_back(std::move(prepared));
  return absl::OkStatus();
}

void PlanRunner::AddDrafts() {
  const int decodes = std::ranges::count(inputs_, true, &StepInput::decode);
  int64_t room = engine_.options().max_step_tokens;
  for (const StepInput& input : inputs_) room -= std::ssize(input.tokens);
  room = std::min<int64_t>(room, kMaxDraftRows);
  for (size_t i = 0; i < inputs_.size(); ++i) {
    StepInput& input = inputs_[i];
    const int length = input.sequence->length();
    const int most = std::min<int64_t>(
        {room, tasks_[i].max_drafts, MaxDecodeRows(length) - 1,
         engine_.options().max_context - length - 1});
    if (most <= 0) continue;
    input.tokens =
        tasks_[i].generation->AddDraft(speculator_->Terms(decodes, most));
    input.logit_rows = std::ssize(input.tokens);
    room -= input.logit_rows - 1;
  }
}

// The disk may have less room than was promised. Drafts go first, and then the
// newest sequences fail.
void PlanRunner::Shrink(const Refusal& refusal) {
  bool had_drafts = false;
  for (StepInput& input : inputs_) {
    if (input.logit_rows <= 1) continue;
    had_drafts = true;
    input.tokens = input.tokens.first(1);
    input.logit_rows = 1;
  }
  if (had_drafts) return;
  Fail(refusal.cause, *tasks_.back().output);
  inputs_.pop_back();
  tasks_.pop_back();
}

absl::Status PlanRunner::RunInputs() {
  const auto start = std::chrono::steady_clock::now();
  PSA_ASSIGN_OR_RETURN(StepOutcome outcome, engine_.Append(inputs_));
  while (const auto* refusal = std::get_if<Refusal>(&outcome)) {
    Shrink(*refusal);
    PSA_ASSIGN_OR_RETURN(outcome, engine_.Append(inputs_));
  }
  const std::chrono::duration<double> time =
      std::chrono::steady_clock::now() - start;

  std::vector<int> kept(inputs_.size());
  std::vector<absl::Status> statuses(inputs_.size());
  for (size_t i = 0; i < inputs_.size(); ++i) {
    const StepOutput& result = std::get<std::span<StepOutput>>(outcome)[i];
    kept[i] = std::ssize(inputs_[i].tokens);
    statuses[i] = result.status.ok()
                      ? tasks_[i].generation->Finish(inputs_[i], result,
                                                     *tasks_[i].output, kept[i])
                      : result.status;
  }
  PSA_RETURN_IF_ERROR(engine_.Commit(kept));
  if (speculator_ != nullptr) ObserveStep(kept, time.count());
  for (size_t i = 0; i < inputs_.size(); ++i) {
    if (!statuses[i].ok()) Fail(statuses[i], *tasks_[i].output);
  }
  return absl::OkStatus();
}

void PlanRunner::ObserveStep(std::span<const int> kept, double seconds) {
  int rows = 0, tokens = 0;
  for (size_t i = 0; i < inputs_.size(); ++i) {
    if (!inputs_[i].decode || inputs_[i].audit) return;
    rows += std::ssize(inputs_[i].tokens);
    tokens += kept[i];
  }
  if (rows > 0)
    speculator_->Observe(std::ssize(inputs_), rows, tokens, seconds);
}

void PlanRunner::Fail(const absl::Status& status, v1::SequenceOutput& output) {
  // The rows before the one that failed stand, and may have ended the reply.
  v1::SequenceOutput& last = output.following().empty()
                                 ? output
                                 : *output.mutable_following()->rbegin();
  last.set_error_code(static_cast<int>(status.code()));
  last.set_error_message(std::string(status.message()));
  // A plan already in flight may name the sequence again, and gets the same
  // error.
  const auto found = sequences_.find(output.sequence());
  if (found != sequences_.end()) found->second.sequence = status;
}

}  // namespace psa::worker
