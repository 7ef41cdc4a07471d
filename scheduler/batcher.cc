#include "scheduler/batcher.h"

#include <algorithm>
#include <iterator>
#include <limits>
#include <utility>

#include "absl/strings/str_cat.h"

namespace psa {

absl::StatusOr<Batcher> Batcher::Create(const v1::WorkerHello& worker,
                                        const BatcherOptions& options) {
  uint64_t context =
      std::min<uint64_t>(worker.max_context(), std::numeric_limits<int>::max());
  if (worker.pool_bytes() < worker.bytes_per_sequence()) {
    context = 0;
  } else if (worker.bytes_per_token() > 0) {
    context =
        std::min(context, (worker.pool_bytes() - worker.bytes_per_sequence()) /
                              worker.bytes_per_token());
  }
  if (context < 2 || worker.max_step_tokens() == 0 ||
      worker.max_sequences() == 0) {
    return absl::FailedPreconditionError(absl::StrCat(
        "no request fits the worker: its pool of ", worker.pool_bytes(),
        " bytes and its context hold ", context, " tokens, and a step takes ",
        worker.max_step_tokens(), " tokens of ", worker.max_sequences(),
        " sequences"));
  }
  return Batcher(worker, options, static_cast<int>(context));
}

Batcher::Batcher(const v1::WorkerHello& worker, const BatcherOptions& options,
                 int max_context)
    : worker_(worker),
      options_(options),
      max_context_(max_context),
      free_bytes_(worker.pool_bytes()) {
  // Every running sequence must fit in one step.
  worker_.set_max_sequences(
      std::min(worker.max_sequences(), worker.max_step_tokens()));
}

absl::Status Batcher::Add(RequestId request, Job job) {
  waiting_.push_back({.request = request, .job = std::move(job)});
  Admit();
  if (std::ssize(waiting_) > options_.max_queue) {
    waiting_.pop_back();
    return absl::ResourceExhaustedError(absl::StrCat(
        "the queue is full: ", running_.size(), " requests run and ",
        waiting_.size(), " wait (--max-queue); try again later"));
  }
  return absl::OkStatus();
}

void Batcher::Remove(RequestId request) {
  const auto entry = std::ranges::find(running_, request, &Entry::request);
  if (entry != running_.end()) {
    Release(*entry);
    running_.erase(entry);
  } else {
    waiting_.remove_if([&](const Entry& e) { return e.request == request; });
  }
  Admit();
}

int64_t Batcher::BytesFor(int tokens) const {
  return worker_.bytes_per_sequence() + tokens * worker_.bytes_per_token();
}

void Batcher::Admit() {
  while (!waiting_.empty() && running_.size() < worker_.max_sequences()) {
    Entry& next = waiting_.front();
    const int tokens =
        next.length() +
        std::min(next.job.max_length - next.length(), kReplyReserve);
    if (BytesFor(tokens) > free_bytes_) return;
    free_bytes_ -= BytesFor(tokens);
    next.reserved = tokens;
    running_.splice(running_.end(), waiting_, waiting_.begin());
  }
}

void Batcher::Release(Entry& entry) {
  if (entry.sequence != 0) releases_.push_back(entry.sequence);
  free_bytes_ += BytesFor(entry.reserved);
  entry = {.request = entry.request, .job = std::move(entry.job)};
}

void Batcher::GrowReservations() {
  const auto token_bytes = static_cast<int64_t>(worker_.bytes_per_token());
  for (auto entry = running_.begin(); entry != running_.end(); ++entry) {
    if (!entry->WantsDecode() || entry->fed < entry->reserved) continue;
    while (free_bytes_ < token_bytes) {
      const auto newest = std::prev(running_.end());
      Release(*newest);
      waiting_.splice(waiting_.begin(), running_, newest);
      if (newest == entry) return;
    }
    free_bytes_ -= token_bytes;
    ++entry->reserved;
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
  if (decodes > 0) budget = std::min<int64_t>(budget, options_.prefill_chunk);
  for (Entry& entry : running_) {
    if (budget == 0) return;
    if (entry.prefilled) continue;
    if (entry.sequence == 0) {
      entry.sequence = ++last_sequence_;
      v1::SequenceStart& start = *plan.step.add_starts();
      start = entry.job.settings;
      start.set_sequence(entry.sequence);
      plan.started.push_back(entry.request);
    }
    const int64_t count = std::min<int64_t>(budget, entry.length() - entry.fed);
    const auto chunk = entry.job.tokens.begin() + entry.fed;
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

std::optional<Batcher::Plan> Batcher::NextPlan() {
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
  if (flight.inputs.empty() && releases_.empty()) return std::nullopt;

  plan.step.mutable_releases()->Add(releases_.begin(), releases_.end());
  releases_.clear();
  flight.step = ++last_step_;
  plan.step.set_step(flight.step);
  in_flight_.push_back(std::move(flight));
  return plan;
}

absl::StatusOr<std::vector<Batcher::Outcome>> Batcher::Complete(
    const v1::StepResult& result) {
  const auto mismatch = [&] {
    return absl::InternalError(absl::StrCat(
        "the result of step ", result.step(), " does not answer its plan"));
  };
  if (in_flight_.empty() || in_flight_.front().step != result.step() ||
      std::ssize(in_flight_.front().inputs) != result.outputs_size()) {
    return mismatch();
  }
  std::vector<Outcome> outcomes;
  for (int i = 0; i < result.outputs_size(); ++i) {
    const InFlight::Input& input = in_flight_.front().inputs[i];
    const v1::SequenceOutput& output = result.outputs(i);
    const bool failed = output.error_code() != 0;
    if (output.sequence() != input.sequence ||
        (!failed && output.has_sampled() != input.sample)) {
      return mismatch();
    }
    const auto entry =
        std::ranges::find(running_, input.sequence, &Entry::sequence);
    if (entry == running_.end()) continue;
    if (!failed && input.sample) {
      entry->job.tokens.push_back(output.sampled().token());
    }
    outcomes.push_back({entry->request, &output, input.fed});
  }
  in_flight_.pop_front();
  return outcomes;
}

}  // namespace psa
