#include "scheduler/core/batcher.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/check.h"
#include "base/prefix_hash.h"
#include "base/status_macros.h"
#include "proto/attention_options.h"

namespace psa::scheduler {

Batcher::Batcher(const v1::WorkerHello& worker, PrefillPace pace,
                 Admission admission)
    : max_step_tokens_(worker.max_step_tokens()),
      max_drafts_(worker.max_drafts()),
      awaits_lookups_(worker.caches_prefixes()),
      admission_(std::move(admission)),
      pacer_(pace, max_step_tokens_, worker.efficient_step_tokens()),
      leaders_(DefaultsOf(worker)) {}

absl::StatusOr<Batcher> Batcher::Create(const v1::WorkerHello& worker,
                                        PrefillPace pace) {
  PSA_ASSIGN_OR_RETURN(Admission admission, Admission::Create(worker));
  return Batcher(worker, pace, std::move(admission));
}

bool Batcher::HasRoom(const Sequence& sequence) const {
  return preempted_.empty() && RunsWellWith(sequence);
}

void Batcher::Add(Sequence& sequence) {
  StopIdlePrefill();
  sequence.reserved_tokens = FirstReservation(sequence);
  sequence.recomputes = 0;
  running_.push_back(&sequence);
}

void Batcher::Remove(Sequence& sequence) {
  FreeKv(sequence);
  sequence.preempted = false;
  running_.remove(&sequence);
  preempted_.remove(&sequence);
  ResumePreempted();
}

void Batcher::PrefillWhileIdle(Sequence expected) {
  StopIdlePrefill();
  if (size() == 0 && expected.length() < max_context())
    idle_prefill_ = std::make_unique<Sequence>(std::move(expected));
}

void Batcher::StopIdlePrefill() {
  if (idle_prefill_) FreeKv(*std::exchange(idle_prefill_, nullptr));
}

std::vector<Sequence*> Batcher::sequences() const {
  std::vector<Sequence*> all(running_.begin(), running_.end());
  all.insert(all.end(), preempted_.begin(), preempted_.end());
  return all;
}

bool Batcher::IsInFlight(const Sequence& sequence) const {
  const uint64_t id = sequence.progress.id_on_worker;
  return std::ranges::any_of(in_flight_, [id](const InFlight& flight) {
    return std::ranges::count(flight.lookups, id) > 0 ||
           std::ranges::count(flight.inputs, id, &InFlight::Input::sequence) >
               0;
  });
}

Sequence* Batcher::FindRunning(uint64_t id_on_worker) const {
  for (Sequence* sequence : running_) {
    if (sequence->progress.id_on_worker == id_on_worker) return sequence;
  }
  return idle_prefill_ && idle_prefill_->progress.id_on_worker == id_on_worker
             ? idle_prefill_.get()
             : nullptr;
}

bool Batcher::WantsDecode(const Sequence& sequence) const {
  return sequence.prefilled() &&
         sequence.progress.computed_tokens + 1 <
             std::min(sequence.max_length, max_context());
}

int Batcher::FirstReservation(const Sequence& sequence) const {
  return std::min(
      {sequence.length() + kReplyReserve, sequence.max_length, max_context()});
}

void Batcher::AddTo(Admission::Load& load, const Sequence& sequence,
                    int reserved) const {
  ++load.sequences;
  load.tokens += reserved;
  load.working_bytes +=
      admission_.WorkingSet(sequence.settings.attention(), sequence.length());
}

Admission::Load Batcher::RunningLoad() const {
  Admission::Load load;
  for (const Sequence* sequence : running_)
    AddTo(load, *sequence, sequence->reserved_tokens);
  return load;
}

bool Batcher::RunsWellWith(const Sequence& sequence) const {
  Admission::Load load = RunningLoad();
  AddTo(load, sequence, FirstReservation(sequence));
  if (admission_.RunsWell(load)) return true;
  if (!admission_.Fits(load)) return false;
  load.working_bytes -= SharedBytes(sequence);
  return admission_.RunsWell(load);
}

int64_t Batcher::SharedBytes(const Sequence& joining) const {
  int64_t bytes = 0;
  const auto add = [&](const Sequence& sequence,
                       const PrefixLeaders::Leader& leader) {
    if (leader.sequence == nullptr) return;
    bytes += admission_.Overlap(sequence.settings.attention(),
                                leader.sequence->settings.attention(),
                                leader.shared_blocks * kPrefixTokens);
  };
  for (const Sequence* sequence : running_)
    add(*sequence, leaders_.Of(*sequence, running_));
  add(joining, leaders_.Find(joining, running_));
  return bytes;
}

bool Batcher::WouldThrash(const Sequence& prompt) const {
  const int computed = prompt.progress.computed_tokens;
  if (prompt.length() - computed <= max_step_tokens_) return false;
  Admission::Load load{1, computed, admission_.WholeSet(computed)};
  for (const Sequence* other : running_) {
    if (other->prefilled()) AddTo(load, *other, other->reserved_tokens);
  }
  return !admission_.RunsWell(load);
}

void Batcher::FreeKv(Sequence& sequence) {
  leaders_.Forget(sequence);
  if (const uint64_t id = std::exchange(sequence.progress, {}).id_on_worker)
    releases_.push_back(id);
}

void Batcher::PreemptNewest() {
  FreeKv(*running_.back());
  running_.back()->preempted = true;
  preempted_.splice(preempted_.begin(), running_, std::prev(running_.end()));
}

void Batcher::ResumePreempted() {
  while (!preempted_.empty() && RunsWellWith(*preempted_.front())) {
    Sequence& oldest = *preempted_.front();
    oldest.reserved_tokens = FirstReservation(oldest);
    oldest.preempted = false;
    running_.splice(running_.end(), preempted_, preempted_.begin());
  }
}

void Batcher::GrowReservations() {
  bool grew = false;
  for (Sequence* sequence : running_) {
    if (WantsDecode(*sequence) &&
        sequence->progress.computed_tokens >= sequence->reserved_tokens) {
      ++sequence->reserved_tokens;
      grew = true;
    }
  }
  while (grew && !admission_.Fits(RunningLoad())) PreemptNewest();
}

int Batcher::GrantDrafts(Sequence& sequence, Admission::Load& load) const {
  if (sequence.settings.speculate() == v1::SPECULATION_OFF) return 0;
  const int computed = sequence.progress.computed_tokens;
  // If the grant took all that the reply has left, the request would sit out
  // the plan that is sent ahead.
  const int left = std::min(sequence.max_length, max_context()) - 1 - computed;
  const int end = computed + std::min<int64_t>(max_drafts_, left / 2);
  Admission::Load larger = load;
  larger.tokens += end - sequence.reserved_tokens;
  if (end > sequence.reserved_tokens && admission_.Fits(larger)) {
    load = larger;
    sequence.reserved_tokens = end;
  }
  return std::min(end, sequence.reserved_tokens) - computed;
}

void Batcher::ScheduleDecodes(Plan& plan, InFlight& flight) {
  Admission::Load load = RunningLoad();
  for (Sequence* sequence : running_) {
    if (!WantsDecode(*sequence)) continue;
    Sequence::Progress& progress = sequence->progress;
    v1::SequenceInput& input = *plan.step.add_inputs();
    input.set_sequence(progress.id_on_worker);
    input.set_sample(true);
    ++progress.computed_tokens;
    const int drafts = GrantDrafts(*sequence, load);
    progress.computed_tokens += drafts;
    input.set_max_drafts(drafts);
    flight.inputs.push_back({.sequence = progress.id_on_worker,
                             .sample = true,
                             .granted_drafts = drafts});
  }
}

void Batcher::ScheduleLookups(Plan& plan, InFlight& flight) {
  for (Sequence* sequence : running_) {
    if (sequence->progress.id_on_worker != 0 ||
        leaders_.ShouldWait(*sequence, running_))
      continue;
    Start(*sequence, plan);
    if (awaits_lookups_) {
      flight.lookups.push_back(sequence->progress.id_on_worker);
    } else {
      sequence->progress.cached_tokens = 0;
    }
  }
}

std::vector<Sequence*> Batcher::ReadyPrompts(bool decodes) const {
  std::vector<Sequence*> prompts;
  for (Sequence* sequence : running_) {
    if (!sequence->progress.cached_tokens || sequence->prefilled()) continue;
    if (decodes && sequence->progress.awaits_grammar) continue;
    if (!decodes || !WouldThrash(*sequence)) {
      prompts.push_back(sequence);
    } else if (prompts.empty()) {
      // Later prompts would become decodes, and keep this one waiting for ever.
      break;
    }
  }
  return prompts;
}

void Batcher::SchedulePrefills(Plan& plan, InFlight& flight) {
  const int decodes = plan.step.inputs_size();
  for (const auto [sequence, end] :
       pacer_.Plan(ReadyPrompts(decodes > 0), decodes)) {
    if (sequence->waiting()) plan.started.push_back(sequence->id);
    ScheduleChunk(*sequence, end, plan, flight);
  }
}

void Batcher::ScheduleChunk(Sequence& sequence, int end, Plan& plan,
                            InFlight& flight) {
  const int begin = std::exchange(sequence.progress.computed_tokens, end);
  v1::SequenceInput& input = *plan.step.add_inputs();
  input.set_sequence(sequence.progress.id_on_worker);
  input.mutable_tokens()->Add(sequence.tokens.begin() + begin,
                              sequence.tokens.begin() + end);
  input.set_sample(sequence.prefilled());
  flight.inputs.push_back({input.sequence(), input.sample(), end});
  flight.chunks.emplace_back(begin, end);
}

void Batcher::ScheduleIdlePrefill(Plan& plan, InFlight& flight) {
  Sequence& sequence = *idle_prefill_;
  if (sequence.progress.id_on_worker == 0) {
    Start(sequence, plan);
    flight.lookups.push_back(sequence.progress.id_on_worker);
    return;
  }
  // It is paced as beside a decode, so that a new request waits no longer than
  // a stream would.
  const auto chunks = pacer_.Plan({&sequence}, /*decodes=*/1);
  const int last = (sequence.length() - 1) / kPrefixTokens * kPrefixTokens;
  if (chunks.empty() || sequence.progress.computed_tokens >= last)
    return StopIdlePrefill();
  ScheduleChunk(sequence, std::min(chunks[0].end, last), plan, flight);
}

void Batcher::Start(Sequence& sequence, Plan& plan) {
  v1::SequenceStart& start = *plan.step.add_starts() = sequence.settings;
  start.set_sequence(sequence.progress.id_on_worker = ++last_sequence_);
  sequence.progress.prefill_end = sequence.length();
  if (awaits_lookups_)
    start.mutable_tokens()->Add(sequence.tokens.begin(), sequence.tokens.end());
  const auto& serialized = sequence.serialized_grammar;
  if (serialized && sent_grammars_.Find(start.grammar().key()) == nullptr) {
    sent_grammars_.Add(start.grammar().key(), true, serialized->size());
    start.mutable_grammar()->set_serialized(*serialized);
  }
}

std::optional<Batcher::Plan> Batcher::NextPlan(bool even_if_empty) {
  constexpr size_t kMaxInFlight = 2;
  if (in_flight_.size() == kMaxInFlight ||
      (!in_flight_.empty() && in_flight_.back().prefills())) {
    return std::nullopt;
  }
  Plan plan;
  InFlight flight;
  GrowReservations();
  ScheduleDecodes(plan, flight);
  ScheduleLookups(plan, flight);
  // A lookup is answered at once unless its step prefills. Prefill is never put
  // off twice, or a stream of new requests could stop it.
  put_off_ = !flight.lookups.empty() && !put_off_;
  if (!put_off_) SchedulePrefills(plan, flight);
  if (idle_prefill_) ScheduleIdlePrefill(plan, flight);
  if (checks_enabled) CheckInvariants();
  if (flight.inputs.empty() && flight.lookups.empty() && releases_.empty() &&
      !even_if_empty) {
    return std::nullopt;
  }

  plan.step.mutable_releases()->Add(releases_.begin(), releases_.end());
  releases_.clear();
  flight.step = ++last_step_;
  plan.step.set_step(flight.step);
  in_flight_.push_back(std::move(flight));
  return plan;
}

void Batcher::CheckInvariants() const {
  for (const Sequence* sequence : running_) {
    PSA_DCHECK(!sequence->preempted);
    PSA_DCHECK(sequence->progress.computed_tokens <= sequence->reserved_tokens);
  }
  for (const Sequence* sequence : preempted_)
    PSA_DCHECK(sequence->preempted && sequence->progress.id_on_worker == 0);
  PSA_DCHECK(!idle_prefill_ || size() == 0);
  PSA_DCHECK(running_.empty() || admission_.Fits(RunningLoad()));
}

bool Batcher::Answers(const v1::StepResult& result,
                      const InFlight& flight) const {
  const auto hit_fits = [&](const v1::PrefixHit& hit, uint64_t id) {
    const Sequence* sequence = FindRunning(id);
    return hit.sequence() == id &&
           (sequence == nullptr ||
            hit.cached_tokens() < sequence->tokens.size());
  };
  const auto output_fits = [](const v1::SequenceOutput& output,
                              const InFlight::Input& input) {
    const auto samples = [&](const v1::SequenceOutput& row) {
      return row.error_code() != 0 || row.has_sampled() == input.sample;
    };
    return output.sequence() == input.sequence && samples(output) &&
           output.following_size() <= input.granted_drafts &&
           std::ranges::all_of(output.following(), samples);
  };
  return result.step() == flight.step &&
         (flight.lookups.empty() ||
          std::ranges::equal(result.hits(), flight.lookups, hit_fits)) &&
         std::ranges::equal(result.outputs(), flight.inputs, output_fits);
}

void Batcher::TakeOutput(const InFlight::Input& input,
                         const v1::SequenceOutput& output,
                         std::vector<Outcome>& outcomes) {
  Sequence* const sequence = FindRunning(input.sequence);
  if (sequence == nullptr) return;
  if (sequence == idle_prefill_.get()) {
    if (output.error_code() != 0) StopIdlePrefill();
    return;
  }
  if (output.error_code() == static_cast<int>(absl::StatusCode::kDataLoss) &&
      ++sequence->recomputes <= kMaxRecomputes)
    return FreeKv(*sequence);
  sequence->progress.computed_tokens -=
      input.granted_drafts - output.following_size();
  const auto take = [&](const v1::SequenceOutput& row) {
    const int end = input.sample ? sequence->length() : input.end;
    if (row.error_code() == 0 && input.sample)
      sequence->tokens.push_back(row.sampled().token());
    if (row.has_attention())
      admission_.Observe(sequence->settings.attention(), end, row.attention());
    outcomes.push_back({sequence->id, &row, end,
                        sequence->progress.cached_tokens.value_or(0),
                        sequence->length() == max_context() &&
                            max_context() < sequence->max_length});
  };
  take(output);
  std::ranges::for_each(output.following(), take);
}

absl::StatusOr<std::vector<Batcher::Outcome>> Batcher::Complete(
    const v1::StepResult& result) {
  if (in_flight_.empty() || !Answers(result, in_flight_.front())) {
    return absl::InternalError(absl::StrCat(
        "the result of step ", result.step(), " does not answer its plan"));
  }
  const InFlight& flight = in_flight_.front();
  for (int i = 0; i < std::ssize(flight.lookups); ++i) {
    if (Sequence* sequence = FindRunning(flight.lookups[i])) {
      sequence->progress.cached_tokens = sequence->progress.computed_tokens =
          result.hits(i).cached_tokens();
    }
  }
  for (Sequence* sequence : running_) {
    Sequence::Progress& progress = sequence->progress;
    progress.awaits_grammar = std::ranges::count(result.loading_grammars(),
                                                 progress.id_on_worker) > 0;
  }
  // A lookup may wait for the disk.
  if (flight.lookups.empty()) {
    int64_t decode_rows = flight.inputs.size() - flight.chunks.size();
    for (const v1::SequenceOutput& output : result.outputs())
      decode_rows += output.drafted_tokens();
    pacer_.cost().Observe(flight.chunks, decode_rows, result.seconds());
  }

  std::vector<Outcome> outcomes;
  outcomes.reserve(result.outputs_size());
  for (int i = 0; i < result.outputs_size(); ++i)
    TakeOutput(flight.inputs[i], result.outputs(i), outcomes);
  in_flight_.pop_front();
  // What was measured may have made room.
  ResumePreempted();
  return outcomes;
}

}  // namespace psa::scheduler
