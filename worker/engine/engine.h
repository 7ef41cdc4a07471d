#ifndef PSA_WORKER_ENGINE_ENGINE_H_
#define PSA_WORKER_ENGINE_ENGINE_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/attention_settings.h"
#include "kvstore/client/store_link.h"
#include "model/model.h"
#include "psa/v1/cache.pb.h"
#include "worker/cache/pool_budget.h"
#include "worker/engine/engine_options.h"
#include "worker/sequence/sequence.h"
#include "worker/step.h"

namespace psa::worker {

// A model on a device, with a pool for its KV cache. Destroying a sequence
// gives its memory back; none may outlive the engine. Not thread-safe.
class Engine {
 public:
  // `model` and `link` must outlive the engine. Without a link, the pool lives
  // in this process and sizes itself.
  static absl::StatusOr<std::unique_ptr<Engine>> Create(
      const model::Model& model, const EngineOptions& options,
      kvstore::StoreLink* link = nullptr);

  virtual ~Engine() = default;

  virtual absl::StatusOr<std::unique_ptr<Sequence>> NewSequence(
      const AttentionSettings& attention) = 0;

  // A sequence for the prompt `tokens`. It starts with the longest cached
  // prefix of them, which its length tells, and shares what it computes with
  // later sequences of the same salt.
  virtual absl::StatusOr<std::unique_ptr<Sequence>> NewSharingSequence(
      const AttentionSettings& attention, absl::string_view salt,
      std::span<const int32_t> tokens) = 0;

  // A sequence that holds what `parent` holds now, and goes on by itself. The
  // two share sealed blocks, so a fork is cheap.
  virtual absl::StatusOr<std::unique_ptr<Sequence>> Fork(
      const Sequence& parent, const AttentionSettings& attention) = 0;

  // Runs one forward pass over different sequences. Unless it is refused,
  // Commit must follow before any other call, and the inputs' tokens must last
  // until then. The outputs last until the next Append. After an error,
  // whatever its code, the engine cannot go on.
  virtual absl::StatusOr<StepOutcome> Append(
      std::span<const StepInput> inputs) = 0;

  // Ends the step. `kept` says for each input how many of its first rows stay:
  // all of a prefill's, and at least one of a decode's. If it is empty, all do.
  virtual absl::Status Commit(std::span<const int> kept) = 0;

  // Appends and commits everything, for callers to whom a refusal or one lost
  // sequence is an error.
  absl::StatusOr<std::span<StepOutput>> Step(std::span<const StepInput> inputs);

  // The logits for one hidden state, such as an MTP head gives. They last until
  // the next call of this or of Append, and replace the last step's.
  virtual absl::StatusOr<std::span<float>> ComputeLogits(
      std::span<const float> hidden_state) = 0;

  // Why Append would refuse `input`, whatever else the step holds.
  virtual absl::Status Check(const StepInput& input) const = 0;

  // Gives the slots that hold nothing back to the kvstore.
  virtual absl::Status ReturnSpareSlots() = 0;
  // For when no step follows soon: finishes writes to the disk cache.
  virtual absl::Status FlushWrites() = 0;
  // Carries out an operator's command; see cache.proto.
  virtual v1::CacheReport Administer(const v1::CacheCommand& command) = 0;
  virtual void WriteStats(v1::CacheStats& stats) const = 0;

  // The options, with `threads`, `max_context`, `max_step_tokens` and the
  // faster prefill resolved.
  virtual const EngineOptions& options() const = 0;
  // Names the device for people, as in "cpu (AVX-512, 2 threads)".
  virtual std::string device() const = 0;
  // See v1::WorkerHello.
  virtual int efficient_step_tokens() const = 0;
  // The bytes of weights that a decode step of one sequence reads.
  virtual int64_t weight_bytes() const = 0;
  virtual PoolBudget budget() const = 0;
  // What sequences hold of the pool; the rest is free, or only cache.
  virtual int64_t pool_used_bytes() const = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_ENGINE_H_
