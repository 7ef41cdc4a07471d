#ifndef PSA_WORKER_ENGINE_PLAN_RUNNER_H_
#define PSA_WORKER_ENGINE_PLAN_RUNNER_H_

#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "grammar/matcher.h"
#include "psa/v1/worker.pb.h"
#include "worker/engine/engine.h"
#include "worker/engine/generation.h"
#include "worker/speculation/speculator.h"

namespace psa::worker {

// Carries out the scheduler's plans on an engine, and holds their sequences;
// see worker.proto. It knows no connection or thread.
class PlanRunner {
 public:
  // `audit_rate` is the share of decode steps that also measure their true
  // mass. Without `matchers`, a sequence that has a grammar fails. Without
  // `speculator`, nothing is drafted.
  PlanRunner(Engine& engine, double audit_rate,
             grammar::MatcherFactory* matchers = nullptr,
             Speculator* speculator = nullptr)
      : engine_(engine),
        audit_rate_(audit_rate),
        matchers_(matchers),
        speculator_(speculator) {}

  // The engine's limits, for the scheduler to plan within.
  v1::WorkerHello Hello() const;

  // A sequence's trouble is reported in its output. An error here means that
  // the worker cannot go on.
  absl::StatusOr<v1::StepResult> Run(const v1::StepPlan& plan);

 private:
  struct SequenceState {
    Generation generation;
    // An error, once the sequence is lost.
    absl::StatusOr<std::unique_ptr<Sequence>> sequence = nullptr;
  };
  // What goes with one of `inputs_`.
  struct Task {
    Generation* generation;
    v1::SequenceOutput* output;
    uint32_t max_drafts;
  };

  v1::PrefixHit Start(const v1::SequenceStart& start);
  absl::Status Prepare(const v1::SequenceInput& input,
                       v1::SequenceOutput& output);
  void AddDrafts();
  // Makes the step smaller after the engine has refused it.
  void Shrink(const Refusal& refusal);
  absl::Status RunInputs();
  // Tells the speculator what a step cost, and what it yielded.
  void ObserveStep(std::span<const int> kept, double seconds);
  void Fail(const absl::Status& status, v1::SequenceOutput& output);

  Engine& engine_;
  double audit_rate_;
  grammar::MatcherFactory* matchers_;
  Speculator* speculator_;
  std::map<uint64_t, SequenceState> sequences_;
  std::vector<StepInput> inputs_;
  std::vector<Task> tasks_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_PLAN_RUNNER_H_
