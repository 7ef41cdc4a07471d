#ifndef PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
#define PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_

#include <span>
#include <vector>

#include "kernels/backend.h"
#include "kernels/prefill_plan.h"
#include "worker/attention/layer_attention.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// Does the work of one layer that goes through a head's blocks from first to
// last, so that the pool need not hold them all: prefill attention, and making
// the summaries that are missing. Exact prefill does both in one pass.
// Progressive prefill makes the summaries first, plans from them, and loads
// only the blocks that some query reads. Its masks stay on the device, unless
// the layer has blocks to load.
class PrefillPipeline {
 public:
  PrefillPipeline(kernels::Backend& backend, BlockPool& pool,
                  BlockLoader& loader)
      : backend_(backend), pool_(pool), loader_(loader) {}

  // The new tokens must be in the caches already. `ranked_rows` has, for each
  // prefill, how many of its last rows are left to decode attention, which then
  // has the summaries that it needs.
  absl::Status Attend(const LayerAttention& layer, const Batch& batch,
                      std::span<const int> ranked_rows);
  // Completes each prefill's PrefillWork.
  absl::Status EndStep();

 private:
  struct Scan {
    BlockTable* head;
    // Without tokens for a head that only makes summaries.
    kernels::PrefillHead prefill;
    // The blocks still to take, as rising indices in the table.
    std::span<const int32_t> rest;
    // The table's blocks before this one are taken or skipped.
    int next = 0;
    // The entry of a progressive scan, or null.
    const BatchEntry* progressive = nullptr;
    // Holds `rest`, if that leaves blocks out.
    std::vector<int32_t> read_blocks;
  };
  // A progressive scan's words in `skipped_`, and whose work they reduce.
  struct Skips {
    int64_t rows;
    PrefillWork* work;
  };

  // The indices [begin, end).
  std::span<const int32_t> Range(int begin, int end) const {
    return std::span(counting_).first(end).subspan(begin);
  }
  void AddSummaryScans(const LayerAttention& layer, const BatchEntry& entry);
  // Adds a scan for each KV head, for the entry's tokens at the positions
  // [begin, end).
  void AddPrefillScans(const LayerAttention& layer, const BatchEntry& entry,
                       int begin, int end, bool progressive);
  // Gives each progressive scan its mask.
  absl::Status Plan();
  void AddRuns(Scan& scan, uint8_t* mask);
  // Leaves each scan that has a mask with the blocks that it reads.
  absl::Status DropUnreadBlocks(int64_t mask_bytes);
  // Runs the scans, and forgets them.
  void Run();
  // Queues the work on the scan's next blocks.
  void Take(Scan& scan, std::span<const std::byte* const> blocks);
  void Flush();

  kernels::Backend& backend_;
  BlockPool& pool_;
  BlockLoader& loader_;
  // The shape of the layer at hand.
  kernels::AttentionShape shape_;

  // The masks of that layer.
  DeviceTable masks_;
  // How many blocks each row of the step's masks skips, and how many rows there
  // are so far.
  DeviceTable skipped_;
  int64_t mask_rows_ = 0;
  std::vector<Skips> skips_;

  // Kept from step to step, for their memory.
  std::vector<Scan> scans_;
  std::vector<uint8_t> host_masks_;
  std::vector<kernels::PrefillRun> runs_;
  std::vector<BlockLoader::Demand> demands_;
  // 0, 1, 2 and so on.
  std::vector<int32_t> counting_;
  std::vector<kernels::SummaryBuild> builds_;
  std::vector<kernels::PrefillHead> prefills_;
  std::vector<kernels::BlockView> views_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
