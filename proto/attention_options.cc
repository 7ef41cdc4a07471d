#include "proto/attention_options.h"

#include <algorithm>
#include <limits>
#include <utility>

namespace psa {

static_assert(v1::ATTENTION_MODE_PROGRESSIVE ==
                  static_cast<int>(AttentionMode::kProgressive) &&
              v1::ATTENTION_MODE_DENSE ==
                  static_cast<int>(AttentionMode::kDense) &&
              v1::ATTENTION_MODE_TOPK ==
                  static_cast<int>(AttentionMode::kTopK));

AttentionSettings ResolveAttention(const v1::AttentionOptions& options,
                                   AttentionSettings defaults) {
  AttentionSettings settings = std::move(defaults);
  if (options.has_top_k_blocks()) {
    settings.mode = AttentionMode::kTopK;
    settings.top_k_blocks = std::min<uint32_t>(options.top_k_blocks(),
                                               std::numeric_limits<int>::max());
  }
  if (options.has_threshold()) {
    settings.mode = AttentionMode::kProgressive;
    settings.threshold = options.threshold();
    settings.max_error = 0;
  }
  if (options.has_max_error()) {
    settings.mode = AttentionMode::kProgressive;
    settings.max_error = options.max_error();
    // A GPU goes by the threshold, which must then not mean dense.
    if (settings.threshold == 1)
      settings.threshold = AttentionSettings().threshold;
  }
  if (options.mode() != v1::ATTENTION_MODE_UNSPECIFIED &&
      v1::AttentionMode_IsValid(options.mode()))
    settings.mode = static_cast<AttentionMode>(options.mode());

  // Whatever the server's default, to ask for dense is to ask for no
  // approximation.
  if (options.mode() == v1::ATTENTION_MODE_DENSE || options.threshold() == 1)
    settings.prefill = PrefillMode::kExact;
  if (options.has_prefill_threshold()) {
    settings.prefill = PrefillMode::kProgressive;
    settings.prefill_threshold = options.prefill_threshold();
  }
  if (options.prefill() == v1::PREFILL_MODE_EXACT)
    settings.prefill = PrefillMode::kExact;
  if (options.prefill() == v1::PREFILL_MODE_PROGRESSIVE)
    settings.prefill = PrefillMode::kProgressive;
  return settings;
}

v1::AttentionDefaults DescribeDefaults(const AttentionSettings& defaults) {
  v1::AttentionDefaults described;
  described.set_mode(static_cast<v1::AttentionMode>(defaults.mode));
  described.set_summary(defaults.summary);
  described.set_threshold(defaults.threshold);
  described.set_prefill(static_cast<v1::PrefillMode>(defaults.prefill));
  described.set_prefill_threshold(defaults.prefill_threshold);
  return described;
}

AttentionSettings DefaultsOf(const v1::WorkerHello& worker) {
  if (!worker.has_attention()) return {};
  const v1::AttentionDefaults& described = worker.attention();
  return {.mode = static_cast<AttentionMode>(described.mode()),
          .summary = described.summary(),
          .threshold = described.threshold(),
          .prefill = static_cast<PrefillMode>(described.prefill()),
          .prefill_threshold = described.prefill_threshold()};
}

}  // namespace psa
