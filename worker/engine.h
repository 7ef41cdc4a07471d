#ifndef PSA_WORKER_ENGINE_H_
#define PSA_WORKER_ENGINE_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "kernels/attention_settings.h"
#include "model/model.h"
#include "worker/engine_options.h"
#include "worker/step.h"

namespace psa {

class SlotSource;

// A model on a device, with a pool for its KV cache. Not thread-safe.
class Engine {
 public:
  // `model` must outlive the engine. Without `slots`, the pool lives in this
  // process and sizes itself.
  static absl::StatusOr<std::unique_ptr<Engine>> Create(
      const Model& model, const EngineOptions& options,
      SlotSource* slots = nullptr);

  virtual ~Engine() = default;

  virtual absl::StatusOr<std::unique_ptr<Sequence>> NewSequence(
      const AttentionSettings& attention) = 0;

  // A sequence that holds what `parent` holds now, and goes on by itself. The
  // two share sealed blocks, so a fork is cheap.
  virtual absl::StatusOr<std::unique_ptr<Sequence>> Fork(
      const Sequence& parent, const AttentionSettings& attention) = 0;

  // Runs one forward pass over different sequences. The outputs, one for each
  // input, last until the next step. A step that is refused, for a bad input or
  // a full pool, changes nothing.
  virtual absl::StatusOr<std::span<StepOutput>> Step(
      std::span<const StepInput> inputs) = 0;

  // Why Step would refuse `input`, whatever else the step holds.
  virtual absl::Status Check(const StepInput& input) const = 0;

  // Gives the slots that no sequence holds back to their source.
  virtual absl::Status ReturnSpareSlots() = 0;

  // With `threads` and `max_context` resolved.
  virtual const EngineOptions& options() const = 0;
  // For people to read, such as "cpu (AVX-512, 2 threads)".
  virtual std::string device() const = 0;
  // The bytes of weights that one decode step reads.
  virtual int64_t weight_bytes() const = 0;
  virtual PoolBudget budget() const = 0;
  virtual int64_t pool_used_bytes() const = 0;
};

}  // namespace psa

#endif  // PSA_WORKER_ENGINE_H_
