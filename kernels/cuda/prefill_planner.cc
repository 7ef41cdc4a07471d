#include "kernels/cuda/prefill_planner.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "kernels/cuda/device/attention/prefill_plan.h"

namespace psa::kernels::cuda {
namespace {

static_assert(kProbeCount == kPrefillProbes);

// Bounds the scores that are kept at a time.
constexpr int64_t kScoreBytes = 64 << 20;

int64_t ScoresOf(const PlanJob& job, int group) {
  return int64_t{job.rows(group)} * job.blocks() * kProbeCount;
}

// A word of `probes` holds four channels.
int64_t ProbeWordsOf(const PlanJob& job, const Shape& shape) {
  return int64_t{job.passes(shape.group)} * kRowsAtOnce * kProbeCount *
         shape.head_size / 4;
}

}  // namespace

void DevicePrefillPlanner::Plan(const AttentionShape& shape,
                                std::span<const PrefillRun> runs) {
  while (!runs.empty()) {
    size_t count = 0;
    for (int64_t bytes = 0; count < runs.size() && bytes < kScoreBytes; ++count)
      bytes +=
          sizeof(float) * runs[count].mask.blocks * shape.group * kProbeCount;
    PlanSome(shape, runs.first(count));
    runs = runs.subspan(count);
  }
}

void DevicePrefillPlanner::PlanSome(const AttentionShape& shape,
                                    std::span<const PrefillRun> runs) {
  std::vector<PlanJob> jobs;
  std::vector<const std::byte*> sketches;
  std::vector<BlockView> own_blocks;
  for (size_t i = 0; i < runs.size(); ++i) {
    const PrefillRun& run = runs[i];
    if (i == 0 || run.mask.entries != runs[i - 1].mask.entries) {
      jobs.push_back({.queries = run.queries,
                      .sinks = run.sinks,
                      .mask = run.mask.Row(run.index, 0),
                      .skipped = run.skipped,
                      .mask_blocks = run.mask.blocks,
                      .stride = run.stride,
                      .first_block = static_cast<int>(run.sketches.size()),
                      .threshold = static_cast<float>(run.threshold)});
    }
    // Each later run of a head sees one more sketch.
    const auto added =
        jobs.back().runs++ == 0 ? run.sketches : run.sketches.last(1);
    sketches.insert(sketches.end(), added.begin(), added.end());
    own_blocks.push_back(run.own_block);
  }

  PlanArgs args = {.count = static_cast<int>(jobs.size()),
                   .shape = {shape.layout.head_size, shape.group, shape.scale}};
  for (int probe = 0; probe < kProbeCount; ++probe)
    args.probe_rows[probe] = ProbeRow(probe);
  int64_t scores = 0, probe_words = 0;
  for (const PlanJob& job : jobs) {
    scores += ScoresOf(job, shape.group);
    probe_words += ProbeWordsOf(job, args.shape);
    args.most_runs = std::max(args.most_runs, job.runs);
    args.most_blocks = std::max(args.most_blocks, job.blocks());
  }
  PlanJob next = {.sketches = sketches_.Fill(sketches),
                  .own_blocks = own_blocks_.Fill(own_blocks),
                  .probes = probes_.Reserve(probe_words),
                  .scores = scores_.Reserve(scores)};
  if (!stream_.status().ok()) return;
  for (PlanJob& job : jobs) {
    job.sketches = std::exchange(next.sketches, next.sketches + job.blocks());
    job.own_blocks = std::exchange(next.own_blocks, next.own_blocks + job.runs);
    job.probes =
        std::exchange(next.probes, next.probes + ProbeWordsOf(job, args.shape));
    job.scores =
        std::exchange(next.scores, next.scores + ScoresOf(job, shape.group));
  }
  args.jobs = stream_.Stage(jobs);
  stream_.Run(RoundProbesArgs{args}, "rounding a prefill's probes");
  stream_.Run(ScoreProbesArgs{args}, "scoring a prefill's probes");
  stream_.Run(ChooseBlocksArgs{args}, "planning a prefill");
}

}  // namespace psa::kernels::cuda
