#ifndef PSA_WORKER_ENGINE_H_
#define PSA_WORKER_ENGINE_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/attention_settings.h"
#include "model/model.h"
#include "worker/engine_options.h"

namespace psa {

class SlotSource;

// The KV cache of one stream of tokens. Destroying it gives its memory back; it
// must not outlive its engine.
class Sequence {
 public:
  virtual ~Sequence() = default;
  virtual int length() const = 0;
};

struct StepInput {
  Sequence* sequence = nullptr;
  // One token for a decode step; any number to prefill.
  std::span<const int32_t> tokens;
  // A decode step attends as the sequence's settings say. Prefill is exact.
  bool decode = false;
  bool want_logits = true;
  // Also measures the true mass of a decode step, at the cost of a dense read.
  // It never changes the logits.
  bool audit = false;
};

// What a decode step read in one full-attention layer, over all its heads.
struct LayerReads {
  int layer = 0;
  // Summaries and the open block included.
  int64_t bytes_read = 0;
  // What dense attention over 16-bit keys and values would read.
  int64_t dense_bytes = 0;
  // Sealed blocks.
  int64_t blocks_read = 0;
  int64_t blocks = 0;
  // The rule's estimate of the weight covered, as a mean over query heads.
  double estimated_mass = 0;
  // On an audited step, the weight that each query head truly covered.
  std::vector<float> true_mass;
};

struct StepOutput {
  // For the token after the input's last; empty unless wanted.
  std::span<float> logits;
  // Empty for prefill.
  std::vector<LayerReads> reads;
};

// A sequence of n tokens takes at most `per_sequence + n * per_token` bytes.
struct PoolBudget {
  int64_t pool = 0;
  int64_t per_sequence = 0;
  int64_t per_token = 0;
};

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
