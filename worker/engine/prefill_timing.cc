#include "worker/engine/prefill_timing.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <random>
#include <vector>

#include "base/status_macros.h"
#include "kernels/trial.h"

namespace psa::worker {
namespace {

using kernels::kBlockTokens;

// SmolLM3-3B reads about this share of the blocks at 32K tokens.
constexpr double kReadShare = 0.3;
// The context repeats this many blocks.
constexpr int kDistinctBlocks = 8;

std::vector<uint8_t> TypicalMask(int runs, int group, int blocks) {
  std::minstd_rand random(1);
  std::bernoulli_distribution reads(kReadShare);
  std::vector<uint8_t> mask(int64_t{runs} * group * blocks);
  for (int64_t row = 0; row < int64_t{runs} * group; ++row) {
    const int own = blocks - runs + row / group;
    for (int block = 0; block <= own; ++block)
      mask[row * blocks + block] = block == own || reads(random);
  }
  return mask;
}

}  // namespace

absl::StatusOr<PrefillTimes> TimePrefill(kernels::Backend& backend,
                                         const kernels::AttentionShape& shape,
                                         int kv_heads, int tokens,
                                         int context) {
  const int runs = tokens / kBlockTokens, blocks = context / kBlockTokens;
  const int width = shape.group * shape.layout.head_size;
  const int stride = kv_heads * width, rows = runs * shape.group;
  kernels::Trial trial(backend);
  kernels::TrialInputs inputs;
  const kernels::TrialHead distinct(
      trial, shape,
      inputs.Tokens(shape.layout.head_size, kDistinctBlocks * kBlockTokens),
      *kernels::FindSummary("sketch"));
  const auto queries = trial.Put(inputs.Queries(shape, tokens * kv_heads));
  const auto outputs = trial.Blank(int64_t{tokens} * stride);
  const auto carry = trial.Blank(int64_t{tokens} * stride);
  const auto typical =
      trial.Put<uint8_t>(TypicalMask(runs, shape.group, blocks));
  PSA_RETURN_IF_ERROR(trial.status());
  PSA_ASSIGN_OR_RETURN(
      const auto masks,
      backend.Allocate<uint8_t>(int64_t{kv_heads} * rows * blocks));
  PSA_ASSIGN_OR_RETURN(const auto skipped,
                       backend.Allocate<uint32_t>(int64_t{kv_heads} * rows));

  std::vector<kernels::BlockView> views;
  std::vector<const std::byte*> sketches;
  for (int block = 0; block < blocks; ++block) {
    views.push_back(distinct.blocks()[block % kDistinctBlocks]);
    sketches.push_back(distinct.summaries()[block % kDistinctBlocks]);
  }
  std::vector<kernels::PrefillHead> exact, progressive;
  std::vector<kernels::PrefillRun> plans;
  for (int64_t head = 0; head < kv_heads; ++head) {
    exact.push_back({.queries = queries.get() + head * width,
                     .outputs = outputs.get() + head * width,
                     .carry = carry.get() + head * width,
                     .stride = stride,
                     .tokens = tokens,
                     .length = context,
                     .blocks = views});
    progressive.emplace_back(exact.back()).mask = {typical.get(), shape.group,
                                                   blocks};
    for (int run = 0, own = blocks - runs; run < runs; ++run, ++own) {
      plans.push_back(
          {.queries =
               exact.back().queries + int64_t{run} * kBlockTokens * stride,
           .stride = stride,
           .own_block = views[own],
           .sketches = std::span(sketches).first(own),
           .mask = {masks.get() + head * rows * blocks, shape.group, blocks},
           .index = run,
           .skipped = skipped.get() + (head * runs + run) * shape.group});
    }
  }

  PrefillTimes times = {INFINITY, INFINITY};
  const auto keep_best = [&](double& best, const auto& work) {
    const auto start = std::chrono::steady_clock::now();
    work();
    // This waits for the device.
    trial.Get(outputs.get(), 1);
    const std::chrono::duration<double, std::milli> took =
        std::chrono::steady_clock::now() - start;
    best = std::min(best, took.count());
  };
  // The first round also loads kernels and allocates scratch memory.
  for (int round = 0; round < 3; ++round) {
    keep_best(times.exact_ms, [&] { backend.Prefill(shape, exact); });
    keep_best(times.progressive_ms, [&] {
      backend.PlanPrefill(shape, plans);
      backend.Prefill(shape, progressive);
    });
  }
  PSA_RETURN_IF_ERROR(trial.status());
  return times;
}

}  // namespace psa::worker
