#include "kernels/prefill_plan.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <functional>

#include "kernels/kv/summary.h"
#include "kernels/quick_math.h"

namespace psa::kernels {
namespace {

float Total(std::span<const float> values) {
  return Fold(values, 0, std::plus());
}

// The least share to read, so that the smaller ones add up to at most `budget`.
// Shares are sorted into bins by their exponent and the top of their fraction.
float LeastShareToRead(std::span<const float> shares, float budget) {
  constexpr int kShift = 20, kBins = 256;
  constexpr int kFirst = (std::bit_cast<int32_t>(1.0f) >> kShift) - kBins + 1;
  float bins[kBins] = {};
  for (const float share : shares) {
    bins[std::clamp((std::bit_cast<int32_t>(share) >> kShift) - kFirst, 0,
                    kBins - 1)] += share;
  }
  int skipped = 0;
  while (skipped < kBins && (budget -= bins[skipped]) > 0) ++skipped;
  return skipped == 0 ? 0 : std::bit_cast<float>((kFirst + skipped) << kShift);
}

}  // namespace

void PrefillPlanner::AddShares(const AttentionShape& shape, const float* query,
                               int row, float sink, const float* biases,
                               std::span<const float> log_masses) {
  // The sketch of its own block would count the tokens that follow it.
  const int size = shape.layout.head_size;
  masses_.assign(log_masses.begin(), log_masses.end());
  for (int key = 0; key <= row; ++key)
    masses_.push_back(shape.scale * Dot(query, &own_keys_[key * size], size));
  for (int key = 0; biases != nullptr && key <= row; ++key)
    masses_[log_masses.size() + key] += biases[key];
  masses_.push_back(sink);
  const float best = Largest(masses_);
  for (float& mass : masses_) mass = QuickExp(mass - best);
  const float per_mass = 1 / (kPrefillProbes * Total(masses_));
  for (size_t block = 0; block < shares_.size(); ++block)
    shares_[block] += masses_[block] * per_mass;
}

void PrefillPlanner::Plan(const AttentionShape& shape, const PrefillRun& run,
                          SketchScorer score) {
  static const Summary* const kSketch = FindSummary("sketch");
  const int size = shape.layout.head_size;
  const int blocks = std::ssize(run.sketches);
  for (int q = 0; q < shape.group; ++q) {
    uint8_t* const row = run.mask.Row(run.index, q);
    std::fill(std::fill_n(row, blocks + 1, 1), row + run.mask.blocks, 0);
    run.skipped[q] = 0;
  }
  if (blocks <= 2) return;

  probes_.clear();
  if (run.bias) biases_.Reset(*run.bias.table, blocks);
  for (int q = 0; q < shape.group; ++q) {
    for (int probe = 0; probe < kPrefillProbes; ++probe) {
      const float* query =
          run.queries + int64_t{ProbeRow(probe)} * run.stride + q * size;
      probes_.insert(probes_.end(), query, query + size);
      if (run.bias)
        biases_.Add(run.bias.StatesOf(ProbeRow(probe), q), ProbeRow(probe));
    }
  }
  const DecodeHead probes = {.queries = probes_.data(),
                             .blocks = blocks,
                             .summaries = run.sketches,
                             .rule = {kSketch},
                             .biases = run.bias ? &biases_ : nullptr};
  const std::span<const float> log_masses =
      score({shape.layout, shape.group * kPrefillProbes, shape.scale}, probes);
  own_keys_.resize(shape.layout.elements());
  ReadKeys(run.own_block, size, own_keys_.data());

  for (int q = 0; q < shape.group; ++q) {
    shares_.assign(blocks, 0);
    for (int probe = 0; probe < kPrefillProbes; ++probe) {
      const int64_t at = q * kPrefillProbes + probe;
      const int row = ProbeRow(probe);
      AddShares(shape, &probes_[at * size], row,
                run.sinks != nullptr ? run.sinks[row * run.sink_stride + q]
                                     : -INFINITY,
                probes.BiasesOf(at, blocks),
                log_masses.subspan(at * blocks, blocks));
    }
    const auto far = std::span(shares_).subspan(1, blocks - 2);
    const float least = LeastShareToRead(far, 1 - run.threshold);
    uint8_t* const reads = run.mask.Row(run.index, q) + 1;
    // Written so that a NaN is read.
    for (size_t i = 0; i < far.size(); ++i) reads[i] = !(far[i] < least);
    run.skipped[q] = std::count(reads, reads + far.size(), 0);
  }
}

}  // namespace psa::kernels
