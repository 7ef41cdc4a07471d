#include "scheduler/core/batcher.h"

#include <algorithm>
#include <iterator>
#include <limits>
#include <span>
#include <tuple>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/prefix_hash.h"
#include "base/status_macros.h"

namespace psa::scheduler {
namespace {

// With no stream waiting, a step may take this many times PrefillPace::seconds.
constexpr int kIdleFactor = 5;
// And on a slow model, as long as this many tokens at a prompt's start. Shorter
// steps would spend much of their time on reading the weights.
constexpr int kEfficientTokens = 128;
constexpr int kMostOvertakenSteps = 2;

// Whether they make the same blocks of the same tokens, as far as the scheduler
// can tell.
bool CanShare(const v1::SequenceStart& a, const v1::SequenceStart& b) {
  const auto prefill = [](const v1::AttentionOptions& options) {
    return std::tuple(
        options.mode() == v1::ATTENTION_MODE_DENSE || options.threshold() == 1,
        options.prefill(), options.prefill_threshold());
  };
  return a.cache_salt() == b.cache_salt() &&
         prefill(a.attention()) == prefill(b.attention());
}

}  // namespace

absl::StatusOr<Batcher> Batcher::Create(const v1::WorkerHello& worker,
                                        PrefillPace pace) {
  PSA_ASSIGN_OR_RETURN(Admission admission, Admission::Create(worker));
  return Batcher(worker, pace, std::move(admission));
}

bool Batcher::HasRoom(const Sequence& sequence) const {
  return preempted_.empty() && RunsWellWith(sequence);
}

void Batcher::Add(Sequence& sequence) {
  sequence.reserved_tokens = FirstReservation(sequence);
  sequence.recomputes = 0;
  running_.push_back(&sequence);
}

void Batcher::Remove(Sequence& sequence) {
  FreeKv(sequence);
  running_.remove(&sequence);
  preempted_.remove(&sequence);
  ResumePreempted();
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
  return nullptr;
}

bool Batcher::WantsDecode(const Sequence& sequence) const {
  return sequence.progress.prefill_scheduled &&
         sequence.progress.scheduled_tokens + 1 <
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
  if (!worker_.caches_prefixes() || !admission_.Fits(load)) return false;
  load.working_bytes -= SharedBytes(sequence);
  return admission_.RunsWell(load);
}

int64_t Batcher::SharedBytes(const Sequence& joining) const {
  int64_t bytes = 0;
  const auto add = [&](const Sequence& sequence, const Leader& leader) {
    if (leader.sequence == nullptr) return;
    bytes += admission_.Overlap(sequence.settings.attention(),
                                leader.sequence->settings.attention(),
                                leader.shared_blocks * kPrefixTokens);
  };
  for (Sequence* sequence : running_) add(*sequence, LeaderOf(*sequence));
  add(joining, FindLeader(joining));
  return bytes;
}

bool Batcher::WouldThrash(const Sequence& prompt) const {
  const int scheduled = prompt.progress.scheduled_tokens;
  if (std::cmp_less_equal(prompt.length() - scheduled,
                          worker_.max_step_tokens()))
    return false;
  Admission::Load load{1, scheduled, admission_.WholeSet(scheduled)};
  for (const Sequence* other : running_) {
    if (other->progress.prefill_scheduled)
      AddTo(load, *other, other->reserved_tokens);
  }
  return !admission_.RunsWell(load);
}

void Batcher::FreeKv(Sequence& sequence) {
  if (const uint64_t id = std::exchange(sequence.progress, {}).id_on_worker)
    releases_.push_back(id);
}

void Batcher::PreemptNewest() {
  FreeKv(*running_.back());
  running_.back()->progress.phase = Sequence::Phase::kPreempted;
  preempted_.splice(preempted_.begin(), running_, std::prev(running_.end()));
}

void Batcher::ResumePreempted() {
  while (!preempted_.empty() && RunsWellWith(*preempted_.front())) {
    Sequence& oldest = *preempted_.front();
    oldest.reserved_tokens = FirstReservation(oldest);
    oldest.progress.phase = Sequence::Phase::kWaiting;
    running_.splice(running_.end(), preempted_, preempted_.begin());
  }
}

void Batcher::GrowReservations() {
  bool grew = false;
  for (Sequence* sequence : running_) {
    if (WantsDecode(*sequence) &&
        sequence->progress.scheduled_tokens >= sequence->reserved_tokens) {
      ++sequence->reserved_tokens;
      grew = true;
    }
  }
  while (grew && !admission_.Fits(RunningLoad())) PreemptNewest();
}

void Batcher::ScheduleDecodes(Plan& plan, InFlight& flight) {
  for (Sequence* sequence : running_) {
    if (!WantsDecode(*sequence)) continue;
    Sequence::Progress& progress = sequence->progress;
    v1::SequenceInput& input = *plan.step.add_inputs();
    input.set_sequence(progress.id_on_worker);
    input.set_sample(true);
    flight.inputs.push_back(
        {progress.id_on_worker, true, ++progress.scheduled_tokens});
  }
}

void Batcher::ScheduleLookups(Plan& plan, InFlight& flight) {
  for (Sequence* sequence : running_) {
    if (sequence->progress.id_on_worker != 0 || AwaitsLeader(*sequence))
      continue;
    Start(*sequence, plan);
    sequence->progress.awaits_hit = true;
    flight.lookups.push_back(sequence->progress.id_on_worker);
    flight.prefills = true;
  }
}

std::vector<Sequence*> Batcher::PrefillOrder(bool decodes) {
  std::vector<Sequence*> order;
  for (Sequence* sequence : running_) {
    const Sequence::Progress& progress = sequence->progress;
    if (progress.prefill_scheduled || progress.awaits_hit ||
        (progress.id_on_worker == 0 && worker_.caches_prefixes()))
      continue;
    if (decodes && progress.awaits_grammar) continue;
    // New decodes would keep the oldest waiting for ever.
    if (decodes && WouldThrash(*sequence)) {
      if (order.empty()) return order;
      continue;
    }
    order.push_back(sequence);
  }
  if (order.empty()) return order;

  const auto work_left = [this](const Sequence* sequence) {
    return cost_.Seconds(
        {sequence->progress.scheduled_tokens, sequence->length()});
  };
  // Below a half, overtaking shortens the two's mean wait.
  const Sequence* const oldest = order.front();
  const double bound = work_left(oldest) / 2;
  const bool ends_soon =
      oldest->length() - oldest->progress.scheduled_tokens <= kPrefixTokens;
  if (!ends_soon && overtaken_steps_ < kMostOvertakenSteps) {
    std::ranges::sort(order, {}, [&](const Sequence* sequence) {
      return std::tuple(std::min(work_left(sequence), bound),
                        sequence != oldest, sequence->id);
    });
  }
  overtaken_steps_ = order.front() == oldest ? 0 : overtaken_steps_ + 1;
  return order;
}

Batcher::Budget Batcher::PrefillBudget(int decodes) const {
  const int64_t tokens = int64_t{worker_.max_step_tokens()} - decodes;
  if (decodes == 0) {
    return {tokens, std::max(kIdleFactor * pace_.seconds,
                             cost_.Seconds({0, kEfficientTokens}))};
  }
  if (pace_.chunk == 0 && cost_.known()) return {tokens, pace_.seconds};
  return {
      std::min<int64_t>(tokens, pace_.chunk > 0 ? pace_.chunk : kPrefixTokens),
      std::numeric_limits<double>::infinity()};
}

int Batcher::ChunkEnd(const Sequence& sequence, const Budget& budget,
                      bool first) const {
  const int begin = sequence.progress.scheduled_tokens;
  const int limit = std::min<int64_t>(begin + budget.tokens, sequence.length());
  int end = cost_.EndWithin(begin, limit, budget.seconds);
  if (first) end = std::min(limit, std::max(end, begin + kPrefixTokens));
  // Tokens see an unfinished block at 16 bits and a sealed one at the KV type,
  // and progressive prefill plans for whole blocks. So a chunk that ended
  // inside a block would change the blocks that are shared.
  if (!worker_.caches_prefixes() || end == sequence.length()) return end;
  const int whole = end - end % kPrefixTokens;
  if (whole > begin) return whole;
  return first ? end : begin;
}

void Batcher::SchedulePrefills(Plan& plan, InFlight& flight) {
  const int decodes = plan.step.inputs_size();
  Budget budget = PrefillBudget(decodes);
  double spent = 0;
  for (Sequence* sequence : PrefillOrder(decodes > 0)) {
    Sequence::Progress& progress = sequence->progress;
    const int begin = progress.scheduled_tokens;
    const int end = ChunkEnd(*sequence, budget, flight.chunks.empty());
    if (end == begin) return;
    if (progress.id_on_worker == 0) Start(*sequence, plan);
    if (std::exchange(progress.phase, Sequence::Phase::kPrefill) ==
        Sequence::Phase::kWaiting)
      plan.started.push_back(sequence->id);
    progress.scheduled_tokens = end;
    progress.prefill_scheduled = end == sequence->length();

    v1::SequenceInput& input = *plan.step.add_inputs();
    input.set_sequence(progress.id_on_worker);
    input.mutable_tokens()->Add(sequence->tokens.begin() + begin,
                                sequence->tokens.begin() + end);
    input.set_sample(progress.prefill_scheduled);
    flight.inputs.push_back({input.sequence(), input.sample(), end});
    flight.prefills = true;

    const double seconds =
        cost_.Seconds(flight.chunks.emplace_back(begin, end));
    spent += seconds;
    budget.tokens -= end - begin;
    budget.seconds -= seconds;
    // Its first token waits for the rest of the step.
    if (input.sample())
      budget.seconds = std::min(budget.seconds, pace_.seconds - spent);
  }
}

Batcher::Leader Batcher::FindLeader(const Sequence& sequence) const {
  Leader leader;
  // The last token never comes from the cache.
  const auto tokens = std::span(sequence.tokens).first(sequence.length() - 1);
  for (const Sequence* older : running_) {
    if (older == &sequence) break;
    if (!CanShare(older->settings, sequence.settings)) continue;
    const int shared =
        std::ranges::mismatch(tokens, older->tokens).in1 - tokens.begin();
    if (shared / kPrefixTokens > leader.shared_blocks)
      leader = {older, shared / kPrefixTokens};
  }
  return leader;
}

Batcher::Leader Batcher::LeaderOf(Sequence& sequence) const {
  Sequence::Progress& progress = sequence.progress;
  // Comparing prompts is too slow to do at every step.
  const auto known =
      std::ranges::find(running_, progress.leader, &Sequence::id);
  if (known != running_.end()) return {*known, progress.shared_blocks};
  const Leader leader = FindLeader(sequence);
  progress.leader = leader.sequence != nullptr ? leader.sequence->id : 0;
  progress.shared_blocks = leader.shared_blocks;
  return leader;
}

bool Batcher::AwaitsLeader(Sequence& sequence) const {
  const auto [leader, shared_blocks] = LeaderOf(sequence);
  if (leader == nullptr) return false;
  // A long leader may itself be waiting behind an older prompt.
  const auto oldest = std::ranges::find_if(running_, [](const Sequence* other) {
    return !other->progress.prefill_scheduled;
  });
  const bool leads_now = oldest != running_.end() && *oldest == leader;
  if (!leads_now && 2 * sequence.length() < leader->length()) return false;
  return leader->progress.phase != Sequence::Phase::kDecode &&
         leader->progress.computed_tokens / kPrefixTokens < shared_blocks;
}

void Batcher::Start(Sequence& sequence, Plan& plan) {
  v1::SequenceStart& start = *plan.step.add_starts() = sequence.settings;
  start.set_sequence(sequence.progress.id_on_worker = ++last_sequence_);
  if (worker_.caches_prefixes())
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
      (!in_flight_.empty() && in_flight_.back().prefills)) {
    return std::nullopt;
  }
  Plan plan;
  InFlight flight;
  GrowReservations();
  ScheduleDecodes(plan, flight);
  if (worker_.caches_prefixes()) ScheduleLookups(plan, flight);
  // A lookup is answered at once unless its step prefills. Prefill is never put
  // off twice, or a stream of new requests could stop it.
  put_off_ = !flight.lookups.empty() && !put_off_;
  if (!put_off_) SchedulePrefills(plan, flight);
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
    return output.sequence() == input.sequence &&
           (output.error_code() != 0 || output.has_sampled() == input.sample);
  };
  return result.step() == flight.step &&
         std::ranges::equal(result.hits(), flight.lookups, hit_fits) &&
         std::ranges::equal(result.outputs(), flight.inputs, output_fits);
}

absl::StatusOr<std::vector<Batcher::Outcome>> Batcher::Complete(
    const v1::StepResult& result) {
  if (in_flight_.empty() || !Answers(result, in_flight_.front())) {
    return absl::InternalError(absl::StrCat(
        "the result of step ", result.step(), " does not answer its plan"));
  }
  for (const v1::PrefixHit& hit : result.hits()) {
    if (Sequence* sequence = FindRunning(hit.sequence())) {
      Sequence::Progress& progress = sequence->progress;
      progress.scheduled_tokens = progress.computed_tokens =
          progress.cached_tokens = hit.cached_tokens();
      progress.awaits_hit = false;
    }
  }
  for (Sequence* sequence : running_) {
    Sequence::Progress& progress = sequence->progress;
    progress.awaits_grammar = std::ranges::count(result.loading_grammars(),
                                                 progress.id_on_worker) > 0;
  }
  // A lookup may wait for the disk.
  if (const InFlight& flight = in_flight_.front(); flight.lookups.empty()) {
    cost_.Observe(flight.chunks, flight.inputs.size() - flight.chunks.size(),
                  result.seconds());
  }

  std::vector<Outcome> outcomes;
  outcomes.reserve(result.outputs_size());
  for (int i = 0; i < result.outputs_size(); ++i) {
    const InFlight::Input& input = in_flight_.front().inputs[i];
    const v1::SequenceOutput& output = result.outputs(i);
    Sequence* const sequence = FindRunning(input.sequence);
    if (sequence == nullptr) continue;
    const auto code = static_cast<absl::StatusCode>(output.error_code());
    if (code == absl::StatusCode::kDataLoss &&
        ++sequence->recomputes <= kMaxRecomputes) {
      FreeKv(*sequence);
      continue;
    }
    sequence->progress.computed_tokens = input.end;
    if (code == absl::StatusCode::kOk && input.sample) {
      sequence->tokens.push_back(output.sampled().token());
      sequence->progress.phase = Sequence::Phase::kDecode;
    }
    if (output.has_attention())
      admission_.Observe(sequence->settings.attention(), input.end,
                         output.attention());
    outcomes.push_back({sequence->id, &output, input.end,
                        sequence->progress.cached_tokens,
                        sequence->length() == max_context() &&
                            max_context() < sequence->max_length});
  }
  in_flight_.pop_front();
  // What was measured may have made room.
  ResumePreempted();
  return outcomes;
}

}  // namespace psa::scheduler
