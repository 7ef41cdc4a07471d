#ifndef PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_
#define PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_

#include <span>
#include <vector>

#include "worker/attention/layer_attention.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// Runs one layer's attention for the sequences that are decoding: it turns
// their settings into reading rules, feeds the back end the blocks that it asks
// for, round by round, and accounts for what was read.
class DecodePipeline {
 public:
  DecodePipeline(kernels::DecodeAttention& attention, BlockLoader& loader)
      : attention_(attention), loader_(loader) {}

  // The new tokens must be in the caches already. For a full-attention layer,
  // adds to each entry's `reads`.
  absl::Status Attend(const LayerAttention& layer,
                      std::span<const BatchEntry> decodes);

 private:
  // What a head's dense pass found, where there was one.
  struct DenseResult {
    std::vector<float> log_mass;
    std::vector<float> score_floors;
  };
  // Where a head's blocks are, and how its sequence reads them.
  struct Source {
    BlockTable* cache;
    const kernels::AttentionSettings* settings;
    // The first token of the oldest block that is inside the window.
    int first_row;
    DenseResult* exact;
  };

  // A `dense` pass writes to the scratch rows.
  void AddHeads(const LayerAttention& layer, const BatchEntry& entry,
                size_t index, bool dense);
  absl::StatusOr<std::span<const kernels::HeadProgress>> Run();
  absl::Status RunDensePass(const LayerAttention& layer,
                            std::span<const BatchEntry> decodes);
  void NoteDiffuseHeads(std::span<const BatchEntry> decodes,
                        std::span<const kernels::HeadProgress> progress);
  LayerReads Account(int layer, const BatchEntry& entry, size_t first_head,
                     std::span<const kernels::HeadProgress> progress) const;

  kernels::DecodeAttention& attention_;
  BlockLoader& loader_;
  // Of the layer at hand.
  kernels::AttentionShape shape_;
  int kv_heads_ = 0;

  // Kept from step to step, for their memory.
  std::vector<kernels::DecodeHead> heads_;
  std::vector<Source> sources_;
  std::vector<DenseResult> dense_results_;
  std::vector<BlockLoader::Demand> demands_;
  std::vector<kernels::BlockView> views_;
  std::vector<std::span<const kernels::BlockView>> rounds_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_DECODE_PIPELINE_H_
