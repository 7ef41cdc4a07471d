#ifndef PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_
#define PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_

#include <deque>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "worker/attention/decode_runner.h"
#include "worker/attention/layer_attention.h"
#include "worker/batch.h"

namespace psa::worker {

// Runs attention for the sequences that are decoding: it turns their settings
// into reading rules, and accounts for what was read.
class DecodePipeline {
 public:
  explicit DecodePipeline(std::unique_ptr<DecodeRunner> runner)
      : runner_(std::move(runner)) {}

  absl::Status BeginStep(const Batch& batch) {
    return runner_->BeginStep(batch);
  }
  // The new tokens must be in the caches already.
  absl::Status Attend(const LayerAttention& layer,
                      std::span<const BatchEntry> decodes);
  // How many of a prefill's last rows attend as decode rows do, in this layer.
  // They lie after its last whole block, where progressive prefill has no plan.
  int PromptRows(const LayerAttention& layer, const BatchEntry& prefill) const;
  absl::Status AttendPromptRows(const LayerAttention& layer,
                                const BatchEntry& prefill, int rows);
  // By now each entry has the `reads` of each full-attention layer.
  void EndStep();

 private:
  // One layer's work, until it is accounted for.
  struct LayerWork {
    int layer = 0;
    int kv_layer = 0;
    // `audit` has the heads of the audited entries once more, read densely.
    DecodePass pass, audit = {.audits = true};
    // What the audit measured, for each query head of each of its heads.
    std::vector<float> exact_log_mass;
  };

  // Adds the entry's rows [begin, end).
  static void AddHeads(const LayerAttention& layer, const BatchEntry& entry,
                       int begin, int end, DecodePass& pass);
  void TakeAudit(LayerWork& work);
  void Account(LayerWork& work);

  const std::unique_ptr<DecodeRunner> runner_;
  // The first `pending_` layers are not accounted for. The rest keep their
  // memory.
  std::deque<LayerWork> layers_;
  size_t pending_ = 0;
  DecodePass prompt_pass_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_
