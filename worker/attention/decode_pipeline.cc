#include "worker/attention/decode_pipeline.h"

#include <algorithm>
#include <cmath>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

static_assert(BlockLoader::kGranule == kernels::kMicrobatchBlocks);

// Ranking does not pay for a head that goes on to read this share of its
// tokens. After some such steps in a row the head reads densely, but for a
// trial now and then.
constexpr double kDiffuseShare = 0.7;
constexpr int kStepsUntilDense = 4;
constexpr int kStepsBetweenTrials = 16;

kernels::ReadRule RuleFor(const kernels::AttentionSettings& settings,
                          const BlockTable& head, int length) {
  const int blocks = head.blocks.size();
  if (head.window > 0) return {};
  switch (settings.mode) {
    case AttentionMode::kProgressive:
      if (!settings.RanksBlocks() || blocks <= settings.always_dense_blocks)
        break;
      if (head.diffuse_steps >= kStepsUntilDense &&
          length % kStepsBetweenTrials != 0) {
        break;
      }
      return {.summary = head.summary,
              .threshold = settings.threshold,
              .may_skip_rows = !settings.whole_blocks};
    case AttentionMode::kTopK:
    case AttentionMode::kSinkWindow:
      if (blocks <= settings.top_k_blocks) break;
      return {.summary = head.summary, .max_blocks = settings.top_k_blocks};
    case AttentionMode::kDense:
    case AttentionMode::kScoreGap:
      break;
  }
  return {};
}

bool UsesScoreGap(const BatchEntry& entry) {
  return entry.cache->attention().mode == AttentionMode::kScoreGap;
}

}  // namespace

absl::Status DecodePipeline::Attend(const LayerAttention& layer,
                                    std::span<const BatchEntry> decodes) {
  if (decodes.empty()) return absl::OkStatus();
  const auto tables = decodes[0].cache->block_tables(layer.kv_layer);
  const bool full_attention = tables[0].window == 0;
  shape_ = layer.shape;
  kv_heads_ = std::ssize(tables);
  if (dense_results_.size() < decodes.size() * kv_heads_)
    dense_results_.resize(decodes.size() * kv_heads_);
  if (full_attention) PSA_RETURN_IF_ERROR(RunDensePass(layer, decodes));

  heads_.clear();
  sources_.clear();
  for (size_t i = 0; i < decodes.size(); ++i)
    AddHeads(layer, decodes[i], i, /*dense=*/false);
  PSA_ASSIGN_OR_RETURN(const std::span<const kernels::HeadProgress> progress,
                       Run());

  for (size_t i = 0; full_attention && i < decodes.size(); ++i) {
    decodes[i].output->reads.push_back(
        Account(layer.layer, decodes[i], i * kv_heads_, progress));
  }
  NoteDiffuseHeads(decodes, progress);
  return absl::OkStatus();
}

void DecodePipeline::AddHeads(const LayerAttention& layer,
                              const BatchEntry& entry, size_t index,
                              bool dense) {
  const kernels::Rows& outputs = dense ? layer.scratch : layer.outputs;
  const int length = entry.end_position();
  for (int kv_head = 0; kv_head < kv_heads_; ++kv_head) {
    BlockTable& cache = entry.cache->block_tables(layer.kv_layer)[kv_head];
    const int offset = layer.QueryOffset(kv_head);
    const int first_visible =
        cache.window > 0 ? std::max(0, length - cache.window) : 0;
    DenseResult& exact = dense_results_[index * kv_heads_ + kv_head];
    kernels::DecodeHead head{
        .queries = layer.queries.row(entry.first_row) + offset,
        .outputs = outputs.row(entry.first_row) + offset,
        .open = cache.open.View(length % kernels::kBlockTokens),
        .blocks = static_cast<int>(cache.blocks.size()),
        .summaries = cache.summaries,
        .rule = dense ? kernels::ReadRule()
                      : RuleFor(entry.cache->attention(), cache, length),
        .sinks = layer.SinksOf(kv_head)};
    // A window shorter than a block can begin in the open one.
    head.open.first_row =
        std::max(0, first_visible - (length - head.open.end_row));
    if (!dense && cache.window == 0 && UsesScoreGap(entry))
      head.score_floors = exact.score_floors;
    heads_.push_back(head);
    sources_.push_back({&cache, &entry.cache->attention(),
                        first_visible - cache.first_position(), &exact});
  }
}

absl::StatusOr<std::span<const kernels::HeadProgress>> DecodePipeline::Run() {
  std::span<const kernels::HeadProgress> progress =
      attention_.Begin(shape_, heads_);
  loader_.Start(heads_.size(), /*scan=*/false);
  while (true) {
    demands_.clear();
    for (size_t i = 0; i < heads_.size(); ++i) {
      demands_.push_back({sources_[i].cache->blocks, progress[i].likely,
                          static_cast<int>(progress[i].wanted.size())});
    }
    const BlockLoader::Round round = loader_.Next(demands_);
    if (round.empty()) break;

    views_.clear();
    for (size_t i = 0; i < round.size(); ++i) {
      const int32_t* block = progress[i].wanted.data();
      for (const std::byte* address : round[i]) {
        views_.push_back(
            shape_.layout.View(address + sources_[i].cache->offset));
        if (*block++ == 0) views_.back().first_row = sources_[i].first_row;
      }
    }
    rounds_.clear();
    const kernels::BlockView* next = views_.data();
    for (const auto& addresses : round) {
      rounds_.emplace_back(next, addresses.size());
      next += addresses.size();
    }
    progress = attention_.Read(rounds_);
  }
  PSA_RETURN_IF_ERROR(loader_.status());
  return progress;
}

// An audit, and InfiniGen's rule, need what only dense attention can tell.
absl::Status DecodePipeline::RunDensePass(const LayerAttention& layer,
                                          std::span<const BatchEntry> decodes) {
  heads_.clear();
  sources_.clear();
  for (size_t i = 0; i < decodes.size(); ++i) {
    if (decodes[i].audit || UsesScoreGap(decodes[i]))
      AddHeads(layer, decodes[i], i, /*dense=*/true);
  }
  if (heads_.empty()) return absl::OkStatus();
  PSA_ASSIGN_OR_RETURN(const std::span<const kernels::HeadProgress> progress,
                       Run());
  for (size_t i = 0; i < progress.size(); ++i) {
    DenseResult& exact = *sources_[i].exact;
    const float gap = sources_[i].settings->score_gap;
    exact.log_mass.assign(progress[i].log_mass.begin(),
                          progress[i].log_mass.end());
    exact.score_floors.clear();
    for (const float best : progress[i].best_score)
      exact.score_floors.push_back(best - gap);
  }
  return absl::OkStatus();
}

void DecodePipeline::NoteDiffuseHeads(
    std::span<const BatchEntry> decodes,
    std::span<const kernels::HeadProgress> progress) {
  for (size_t i = 0; i < heads_.size(); ++i) {
    if (!heads_[i].rule.has_estimates()) continue;
    // Unlike the blocks read, this does not depend on the timing of loads.
    const bool diffuse = progress[i].tokens_kept >
                         kDiffuseShare * decodes[i / kv_heads_].end_position();
    int& steps = sources_[i].cache->diffuse_steps;
    steps = diffuse ? steps + 1 : 0;
  }
}

LayerReads DecodePipeline::Account(
    int layer, const BatchEntry& entry, size_t first_head,
    std::span<const kernels::HeadProgress> progress) const {
  const kernels::BlockLayout& layout = shape_.layout;
  const int64_t dense_token_bytes =
      kernels::BlockLayout{kernels::KvType::kF16, layout.head_size}.bytes() /
      kernels::kBlockTokens;
  LayerReads reads{.layer = layer};
  for (size_t i = first_head; i < first_head + kv_heads_; ++i) {
    const kernels::DecodeHead& head = heads_[i];
    const kernels::HeadProgress& result = progress[i];
    reads.dense_bytes += entry.end_position() * dense_token_bytes;
    reads.blocks += head.blocks;
    if (UsesScoreGap(entry)) {
      // As if an oracle had named the tokens.
      reads.bytes_read +=
          int64_t{result.tokens_kept} * layout.bytes() / kernels::kBlockTokens;
      reads.blocks_read +=
          std::min(head.blocks, result.tokens_kept / kernels::kBlockTokens);
    } else {
      reads.bytes_read += kernels::BytesRead(layout, head, result);
      reads.bytes_skipped += kernels::BytesSkipped(layout, result);
      reads.blocks_read += result.blocks_read;
    }
    reads.estimated_mass += result.estimated_share / kv_heads_;
    for (int q = 0; entry.audit && q < shape_.group; ++q) {
      reads.true_mass.push_back(std::min(
          1.0f, std::exp(result.log_mass[q] - sources_[i].exact->log_mass[q])));
    }
  }
  return reads;
}

}  // namespace psa::worker
