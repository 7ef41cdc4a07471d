#include "worker/attention/decode_pipeline.h"

#include <algorithm>
#include <cmath>
#include <functional>

#include "base/status_macros.h"
#include "kernels/read_rule.h"

namespace psa::worker {

using kernels::kBlockTokens;

static_assert(BlockLoader::kGranule == kernels::kMicrobatchBlocks);

namespace {

// `head` is about to join the pass.
void AddBiases(const kernels::RelativeBias& bias, kernels::DecodeHead& head,
               DecodePass& pass) {
  if (pass.biases.size() <= pass.heads.size()) pass.biases.emplace_back();
  kernels::RowBiases& biases = pass.biases[pass.heads.size()];
  biases.Reset(*bias.table, head.blocks);
  for (int q = 0; q < pass.shape.group; ++q)
    biases.Add(bias.StatesOf(0, q), head.open.end_row - 1);
  head.biases = &biases;
}

}  // namespace

absl::Status DecodePipeline::Attend(const LayerAttention& layer,
                                    std::span<const BatchEntry> decodes) {
  if (decodes.empty()) return absl::OkStatus();
  if (pending_ == layers_.size()) layers_.emplace_back();
  LayerWork& work = layers_[pending_];
  work.layer = layer.layer;
  work.kv_layer = layer.kv_layer;
  work.exact_log_mass.clear();
  for (DecodePass* pass : {&work.audit, &work.pass}) {
    pass->shape = layer.shape;
    pass->heads.clear();
    pass->sources.clear();
    for (const BatchEntry& entry : decodes)
      AddHeads(layer, entry, 0, entry.rows(), *pass);
    if (pass->heads.empty()) continue;
    PSA_RETURN_IF_ERROR(runner_->Run(*pass));
    if (pass->audits && !runner_->runs_ahead()) TakeAudit(work);
  }
  if (runner_->runs_ahead()) {
    ++pending_;
  } else {
    Account(work);
  }
  return absl::OkStatus();
}

int DecodePipeline::PromptRows(const LayerAttention& layer,
                               const BatchEntry& prefill) const {
  Sequence& sequence = *prefill.sequence;
  const int blocks = prefill.end_position() / kBlockTokens;
  const kernels::ReadRule rule =
      kernels::ReadRuleFor(sequence.attention(), blocks, layer.shape.layout);
  // A GPU stays exact, since its decode keeps a partial result for each
  // microbatch of each row.
  if (runner_->runs_ahead() || blocks < sequence.first_progressive_block() ||
      rule.threshold == 1 ||
      sequence.tables().OfLayer(layer.kv_layer)[0].window > 0)
    return 0;
  return std::min(prefill.rows(), prefill.end_position() % kBlockTokens);
}

absl::Status DecodePipeline::AttendPromptRows(const LayerAttention& layer,
                                              const BatchEntry& prefill,
                                              int rows) {
  // Each row of a pass has its own scores of the whole context.
  constexpr int kRowsInPass = 8;
  DecodePass& pass = prompt_pass_;
  pass.shape = layer.shape;
  for (int begin = prefill.rows() - rows; begin < prefill.rows();
       begin += kRowsInPass) {
    pass.heads.clear();
    pass.sources.clear();
    AddHeads(layer, prefill, begin,
             std::min(prefill.rows(), begin + kRowsInPass), pass);
    PSA_RETURN_IF_ERROR(runner_->Run(pass));
    const auto progress = runner_->Progress(pass);
    PrefillWork& work = prefill.output->prefill;
    for (size_t i = 0; i < progress.size(); ++i) {
      work.pairs += int64_t{progress[i].tokens_read} * pass.shape.group;
      work.dense_pairs += int64_t{pass.sources[i].length()} * pass.shape.group;
    }
  }
  return absl::OkStatus();
}

void DecodePipeline::EndStep() {
  for (size_t i = 0; i < pending_; ++i) {
    if (!layers_[i].audit.heads.empty()) TakeAudit(layers_[i]);
    Account(layers_[i]);
  }
  pending_ = 0;
  runner_->EndStep();
}

// The rows of one KV head are neighbours, since they read much the same blocks.
void DecodePipeline::AddHeads(const LayerAttention& layer,
                              const BatchEntry& entry, int begin_row,
                              int end_row, DecodePass& pass) {
  Sequence& sequence = *entry.sequence;
  const std::span<BlockTable> tables =
      sequence.tables().OfLayer(layer.kv_layer);
  const int window = tables[0].window;
  if (pass.audits && (!entry.audit || window > 0)) return;
  const kernels::Rows& outputs = pass.audits ? layer.scratch : layer.outputs;
  for (int kv_head = 0; kv_head < std::ssize(tables); ++kv_head) {
    const BlockTable& table = tables[kv_head];
    const int offset = layer.QueryOffset(kv_head);
    for (int row = begin_row; row < end_row; ++row) {
      const int length = sequence.length() + row + 1;
      const int first_visible = window > 0 ? std::max(0, length - window) : 0;
      const int first = first_visible / kBlockTokens,
                end = length / kBlockTokens;
      kernels::DecodeHead head{
          .queries = layer.queries.row(entry.first_row + row) + offset,
          .outputs = outputs.row(entry.first_row + row) + offset,
          .open = table.open.View(length % kBlockTokens),
          .blocks = end - first,
          .sinks = layer.SinksOf(entry.first_row + row, kv_head),
          .weighs_blocks = entry.weighs_blocks && window == 0 && !pass.audits};
      // A window shorter than a block can begin in the open one.
      head.open.first_row = std::max(0, first_visible - end * kBlockTokens);
      if (window == 0 && !pass.audits &&
          !sequence.diffuse_heads().ReadsDensely(layer.layer, kv_head, length))
        head.rule =
            kernels::ReadRuleFor(sequence.attention(), end, table.layout);
      if (head.rule.summary != nullptr)
        head.summaries = table.ranking().first(end);
      if (layer.bias)
        AddBiases(layer.BiasOf(entry.first_row + row, kv_head), head, pass);
      pass.heads.push_back(head);
      pass.sources.push_back(
          {&entry, &table, row,
           std::span(table.blocks)
               .subspan(first - table.first_block, head.blocks),
           first, first_visible % kBlockTokens});
    }
  }
}

void DecodePipeline::TakeAudit(LayerWork& work) {
  for (const kernels::HeadProgress& head : runner_->Progress(work.audit))
    work.exact_log_mass.insert(work.exact_log_mass.end(), head.log_mass.begin(),
                               head.log_mass.end());
}

void DecodePipeline::Account(LayerWork& work) {
  const DecodePass& pass = work.pass;
  if (pass.sources[0].table->window > 0) return;
  const int64_t dense_token_bytes =
      kernels::BlockLayout{kernels::KvType::kF16, pass.shape.layout.head_size}
          .bytes() /
      kBlockTokens;
  const std::span<const kernels::HeadProgress> progress =
      runner_->Progress(pass);
  auto exact = work.exact_log_mass.begin();
  for (size_t i = 0; i < pass.heads.size(); ++i) {
    const DecodePass::Source& source = pass.sources[i];
    const BatchEntry& entry = *source.entry;
    const auto tables = entry.sequence->tables().OfLayer(work.kv_layer);
    const int kv_head = source.table - tables.data();
    std::vector<LayerReads>& all = entry.output->reads;
    if (kv_head == 0) all.push_back({work.layer, source.row});
    LayerReads& reads =
        kv_head == 0 ? all.back() : all.end()[source.row - entry.rows()];
    runner_->CountReads(pass, i, progress[i], reads);
    reads.dense_bytes += source.length() * dense_token_bytes;
    reads.blocks += pass.heads[i].blocks;
    reads.estimated_mass += progress[i].estimated_share / std::ssize(tables);
    for (int q = 0; entry.audit && q < pass.shape.group; ++q)
      reads.true_mass.push_back(
          std::min(1.0f, std::exp(progress[i].log_mass[q] - *exact++)));
    if (const auto weights = progress[i].block_weights; !weights.empty()) {
      std::vector<float>& sums = entry.output->block_weights[source.row];
      sums.resize(weights.size());
      std::ranges::transform(sums, weights, sums.begin(), std::plus());
    }
    // Unlike the blocks read, the tokens do not depend on the timing of loads.
    if (pass.heads[i].rule.has_estimates() && pass.heads[i].rule.threshold < 1)
      entry.sequence->diffuse_heads().Observe(
          work.layer, kv_head, source.length(), progress[i].tokens_read);
  }
}

}  // namespace psa::worker
