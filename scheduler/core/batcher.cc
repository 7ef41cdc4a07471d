#include "scheduler/core/batcher.h"

#include <algorithm>
#include <iterator>
#include <set>
#include <span>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/prefix_hash.h"
#include "base/status_macros.h"

namespace psa::scheduler {

absl::StatusOr<Batcher> Batcher::Create(const v1::WorkerHello& worker,
                                        int prefill_chunk) {
  PSA_ASSIGN_OR_RETURN(Admission admission, Admission::Create(worker));
  return Batcher(worker, prefill_chunk, std::move(admission));
}

Batcher::Batcher(const v1::WorkerHello& worker, int prefill_chunk,
                 Admission admission)
    : worker_(worker),
      prefill_chunk_(prefill_chunk),
      admission_(std::move(admission)) {}

bool Batcher::HasRoom(const Job& job) const {
  return paused_.empty() && RunsWellWith(job);
}

void Batcher::Add(RequestId request, Job job) {
  const int limit = std::min(job.max_length, max_context());
  const int reserved = FirstReservation(job);
  running_.push_back({.request = request,
                      .job = std::move(job),
                      .limit = limit,
                      .reserved = reserved});
}

Job Batcher::Remove(RequestId request) {
  std::list<Entry>* list = &running_;
  auto entry = std::ranges::find(running_, request, &Entry::request);
  if (entry == running_.end()) {
    list = &paused_;
    entry = std::ranges::find(paused_, request, &Entry::request);
  }
  Release(*entry);
  Job job = std::move(entry->job);
  list->erase(entry);
  ResumePaused();
  return job;
}

std::vector<Batcher::Member> Batcher::Members() const {
  std::set<uint64_t> in_flight;
  for (const InFlight& flight : in_flight_) {
    in_flight.insert(flight.lookups.begin(), flight.lookups.end());
    for (const InFlight::Input& input : flight.inputs)
      in_flight.insert(input.sequence);
  }
  std::vector<Member> members;
  members.reserve(size());
  for (const Entry& entry : running_) {
    members.push_back({entry.request,
                       entry.decoding        ? Phase::kDecode
                       : entry.began_prefill ? Phase::kPrefill
                                             : Phase::kWaiting,
                       in_flight.contains(entry.sequence)});
  }
  for (const Entry& entry : paused_)
    members.push_back({entry.request, Phase::kPaused, false});
  return members;
}

int Batcher::FirstReservation(const Job& job) const {
  return static_cast<int>(std::min<int64_t>(
      {std::ssize(job.tokens) + kReplyReserve, job.max_length, max_context()}));
}

void Batcher::AddTo(Admission::Load& load, const Job& job, int reserved) const {
  ++load.sequences;
  load.tokens += reserved;
  load.working_bytes += admission_.WorkingSet(
      job.settings.attention(), static_cast<int>(job.tokens.size()));
}

Admission::Load Batcher::RunningLoad() const {
  Admission::Load load;
  for (const Entry& entry : running_) AddTo(load, entry.job, entry.reserved);
  return load;
}

bool Batcher::RunsWellWith(const Job& job) const {
  Admission::Load load = RunningLoad();
  AddTo(load, job, FirstReservation(job));
  return admission_.RunsWell(load);
}

bool Batcher::WouldThrash(const Entry& prompt) const {
  if (std::cmp_less_equal(prompt.length() - prompt.fed,
                          worker_.max_step_tokens()))
    return false;
  Admission::Load load{1, prompt.fed, admission_.WholeSet(prompt.fed)};
  for (const Entry& entry : running_) {
    if (entry.prefilled) AddTo(load, entry.job, entry.reserved);
  }
  return !admission_.RunsWell(load);
}

void Batcher::ResumePaused() {
  while (!paused_.empty() && RunsWellWith(paused_.front().job)) {
    paused_.front().reserved = FirstReservation(paused_.front().job);
    running_.splice(running_.end(), paused_, paused_.begin());
  }
}

void Batcher::Release(Entry& entry) {
  if (entry.sequence != 0) releases_.push_back(entry.sequence);
  entry = {.request = entry.request,
           .job = std::move(entry.job),
           .limit = entry.limit,
           .repairs = entry.repairs,
           .reserved = entry.reserved};
}

void Batcher::GrowReservations() {
  bool grew = false;
  for (Entry& entry : running_) {
    if (!entry.WantsDecode() || entry.fed < entry.reserved) continue;
    ++entry.reserved;
    grew = true;
  }
  while (grew && !admission_.Fits(RunningLoad())) {
    Release(running_.back());
    paused_.splice(paused_.begin(), running_, std::prev(running_.end()));
  }
}

void Batcher::AddDecodes(Plan& plan, InFlight& flight) {
  for (Entry& entry : running_) {
    if (!entry.WantsDecode()) continue;
    v1::SequenceInput& input = *plan.step.add_inputs();
    input.set_sequence(entry.sequence);
    input.set_sample(true);
    flight.inputs.push_back({entry.sequence, true, ++entry.fed});
  }
}

void Batcher::AddPrefills(Plan& plan, InFlight& flight) {
  const int decodes = plan.step.inputs_size();
  int64_t budget = int64_t{worker_.max_step_tokens()} - decodes;
  if (decodes > 0) budget = std::min<int64_t>(budget, prefill_chunk_);
  for (Entry& entry : running_) {
    if (budget == 0) return;
    if (entry.prefilled) continue;
    if (entry.sequence == 0 && worker_.caches_prefixes()) {
      if (AwaitsLeader(entry)) continue;
      Start(entry, plan);
      flight.lookups.push_back(entry.sequence);
      flight.prefills = true;
      continue;
    }
    if (decodes > 0 && WouldThrash(entry)) return;
    if (entry.sequence == 0) Start(entry, plan);
    int64_t count = std::min<int64_t>(budget, entry.length() - entry.fed);
    // Tokens see an unfinished block at 16 bits and a sealed one at the KV
    // type, so where a chunk ends would otherwise change the blocks that are
    // shared.
    if (worker_.caches_prefixes() && entry.fed + count < entry.length()) {
      const int64_t excess = (entry.fed + count) % kPrefixTokens;
      if (excess < count) {
        count -= excess;
      } else if (plan.step.inputs_size() > decodes) {
        return;
      }
    }
    const auto chunk = entry.job.tokens.begin() + entry.fed;
    if (!std::exchange(entry.began_prefill, true))
      plan.started.push_back(entry.request);
    budget -= count;
    entry.fed += static_cast<int>(count);
    entry.prefilled = entry.fed == entry.length();

    v1::SequenceInput& input = *plan.step.add_inputs();
    input.set_sequence(entry.sequence);
    input.mutable_tokens()->Add(chunk, chunk + count);
    input.set_sample(entry.prefilled);
    flight.inputs.push_back({entry.sequence, entry.prefilled, entry.fed});
    flight.prefills = true;
  }
}

void Batcher::ChooseLeader(Entry& entry) const {
  entry.leader = 0;
  entry.shared_runs = 0;
  // The last token never comes from the cache.
  const auto tokens = std::span(entry.job.tokens).first(entry.length() - 1);
  for (const Entry& older : running_) {
    if (&older == &entry) break;
    if (older.job.settings.cache_salt() != entry.job.settings.cache_salt())
      continue;
    const int runs =
        static_cast<int>(std::ranges::mismatch(tokens, older.job.tokens).in1 -
                         tokens.begin()) /
        kPrefixTokens;
    if (runs <= entry.shared_runs) continue;
    entry.leader = older.request;
    entry.shared_runs = runs;
  }
}

bool Batcher::AwaitsLeader(Entry& entry) const {
  // Comparing prompts is too slow to do at every step.
  auto leader = std::ranges::find(running_, entry.leader, &Entry::request);
  if (leader == running_.end()) {
    ChooseLeader(entry);
    leader = std::ranges::find(running_, entry.leader, &Entry::request);
  }
  return leader != running_.end() && !leader->decoding &&
         leader->done / kPrefixTokens < entry.shared_runs;
}

void Batcher::Start(Entry& entry, Plan& plan) {
  entry.sequence = ++last_sequence_;
  v1::SequenceStart& start = *plan.step.add_starts();
  start = entry.job.settings;
  start.set_sequence(entry.sequence);
  if (worker_.caches_prefixes())
    start.mutable_tokens()->Add(entry.job.tokens.begin(),
                                entry.job.tokens.end());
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
  AddDecodes(plan, flight);
  AddPrefills(plan, flight);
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
  const auto hit_fits = [&](const v1::PrefixHit& hit, uint64_t sequence) {
    const auto entry = std::ranges::find(running_, sequence, &Entry::sequence);
    return hit.sequence() == sequence &&
           (entry == running_.end() ||
            hit.cached_tokens() < entry->job.tokens.size());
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
    const auto entry =
        std::ranges::find(running_, hit.sequence(), &Entry::sequence);
    if (entry != running_.end())
      entry->fed = entry->done = entry->cached = hit.cached_tokens();
  }
  std::vector<Outcome> outcomes;
  outcomes.reserve(result.outputs_size());
  for (int i = 0; i < result.outputs_size(); ++i) {
    const InFlight::Input& input = in_flight_.front().inputs[i];
    const v1::SequenceOutput& output = result.outputs(i);
    const auto entry =
        std::ranges::find(running_, input.sequence, &Entry::sequence);
    if (entry == running_.end()) continue;
    const auto code = static_cast<absl::StatusCode>(output.error_code());
    if (code == absl::StatusCode::kDataLoss &&
        ++entry->repairs <= kMostRepairs) {
      Release(*entry);
      continue;
    }
    entry->done = input.fed;
    if (code == absl::StatusCode::kOk && input.sample) {
      entry->job.tokens.push_back(output.sampled().token());
      entry->decoding = true;
    }
    if (output.has_attention()) {
      admission_.Observe(entry->job.settings.attention(), input.fed,
                         output.attention());
    }
    outcomes.push_back({entry->request, &output, input.fed, entry->cached,
                        entry->length() == entry->limit &&
                            entry->limit < entry->job.max_length});
  }
  in_flight_.pop_front();
  // What was measured may have made room.
  ResumePaused();
  return outcomes;
}

}  // namespace psa::scheduler
