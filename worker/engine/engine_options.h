#ifndef PSA_WORKER_ENGINE_ENGINE_OPTIONS_H_
#define PSA_WORKER_ENGINE_ENGINE_OPTIONS_H_

#include <algorithm>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/attention_settings.h"
#include "kernels/gpu/gpu_driver.h"
#include "kernels/kv/kv_type.h"
#include "worker/cache/cache_options.h"

namespace psa::worker {

class BlockPool;
class DecodeRunner;

// Kernels hold positions in floats, which count exactly up to here.
inline constexpr int kLongestContext = 1 << 24;

// A step's tokens by default. A GPU needs thousands of rows to be busy, and to
// repay unpacking weights.
inline constexpr int kCpuStepTokens = 256, kGpuStepTokens = 2048;

inline constexpr kernels::KvType kDefaultKvType = kernels::KvType::kQ8;

struct EngineOptions {
  // "auto", "cpu", "cuda", or "reference" for the slow and plain back end.
  std::string device = "auto";
  // Which of its node's workers this is, and so which pool and GPU it takes.
  int worker_index = 0;
  // Null but in tests, which pass a stand-in for the CUDA library.
  kernels::GpuDriver* gpu_driver = nullptr;
  // With a GPU, the CPU takes the routed experts of this many of the first
  // layers. If unset, it takes as few as leave the GPU room.
  std::optional<int> cpu_moe_layers;
  // 0 for one on each core that the process may use.
  int threads = 0;
  // How sealed blocks are stored: a name from kv_type.h, or "auto", which is
  // the type in which the disk cache holds this model, and else kDefaultKvType.
  std::string kv_type = "auto";
  // 0 for the model's own limit.
  int max_context = 0;
  // The most tokens in one step; 0 for what suits the device.
  int max_step_tokens = 0;
  // The most sequences in one step.
  int max_sequences = 32;
  // What a sequence uses unless its request says otherwise.
  AttentionSettings attention;
  // Whether the blocks that decode fills are shared, with the sequences that
  // attend in the same approximate way.
  bool cache_replies = true;
  CacheOptions cache;
  // Lets an evaluation add ways to attend that the engine lacks.
  std::function<std::unique_ptr<DecodeRunner>(std::unique_ptr<DecodeRunner>,
                                              kernels::Backend&, BlockPool&)>
      wrap_decode;

  // Until the engine has looked at the disk cache, "auto" counts as the
  // default.
  kernels::KvType ParsedKvType() const {
    return kernels::ParseKvType(kv_type).value_or(kDefaultKvType);
  }
  // Raises the step's limits, if need be, so that this many can decode at once.
  void AllowBatch(int sequences) {
    max_sequences = std::max(max_sequences, sequences);
    if (max_step_tokens > 0)
      max_step_tokens = std::max(max_step_tokens, sequences);
  }
};

// Names the option that is out of range.
absl::Status Validate(const EngineOptions& options);

// The error lists the types, after any other `choices` that the flag has.
absl::StatusOr<kernels::KvType> ParseKvTypeFlag(
    absl::string_view flag, const std::string& value,
    std::vector<absl::string_view> choices = {});

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_ENGINE_OPTIONS_H_
