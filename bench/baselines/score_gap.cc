#include "bench/baselines/score_gap.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>

#include "base/status_macros.h"
#include "worker/attention/decode_runner.h"

namespace psa::bench {
namespace {

using kernels::kBlockTokens;
using worker::DecodePass;

class ScoreGapRunner final : public worker::DecodeRunner {
 public:
  ScoreGapRunner(std::unique_ptr<DecodeRunner> inner, kernels::Backend& backend,
                 worker::BlockPool& pool)
      : inner_(std::move(inner)), backend_(backend), loader_(pool) {}

  absl::Status BeginStep(const worker::Batch& batch) override {
    return inner_->BeginStep(batch);
  }
  bool runs_ahead() const override { return inner_->runs_ahead(); }
  void EndStep() override { inner_->EndStep(); }

  // The inner runner attends densely, and its outputs are then replaced.
  absl::Status Run(DecodePass& pass) override {
    PSA_RETURN_IF_ERROR(inner_->Run(pass));
    std::map<size_t, Result>& results = results_[&pass];
    results.clear();
    for (size_t i = 0; i < pass.heads.size() && !pass.audits; ++i) {
      const DecodePass::Source& source = pass.sources[i];
      const AttentionSettings& settings = source.entry->sequence->attention();
      if (settings.mode != AttentionMode::kScoreGap || source.table->window > 0)
        continue;
      PSA_RETURN_IF_ERROR(ReadTokens(pass.heads[i], source));
      PSA_ASSIGN_OR_RETURN(
          results[i], Attend(pass.shape, pass.heads[i], settings.score_gap));
    }
    return absl::OkStatus();
  }

  std::span<const kernels::HeadProgress> Progress(
      const DecodePass& pass) override {
    const std::span<const kernels::HeadProgress> dense = inner_->Progress(pass);
    if (results_[&pass].empty()) return dense;
    progress_.assign(dense.begin(), dense.end());
    for (const auto& [i, result] : results_[&pass])
      progress_[i] = {.tokens_read = result.tokens,
                      .log_mass = result.log_mass};
    return progress_;
  }

  // The rule is credited with an oracle that names its tokens for nothing.
  void CountReads(const DecodePass& pass, size_t head,
                  const kernels::HeadProgress& end,
                  worker::LayerReads& reads) override {
    if (!results_[&pass].contains(head))
      return inner_->CountReads(pass, head, end, reads);
    const kernels::BlockLayout& layout = pass.shape.layout;
    reads.bytes_read += int64_t{end.tokens_read} *
                        (layout.bytes() + layout.sketch_bytes()) / kBlockTokens;
    reads.blocks_read +=
        std::min(pass.heads[head].blocks, end.tokens_read / kBlockTokens);
  }

 private:
  struct Result {
    // The tokens that some query head kept.
    int tokens = 0;
    std::vector<float> log_mass;
  };

  absl::StatusOr<std::vector<float>> Download(const void* device, int bytes) {
    std::vector<float> host(bytes / sizeof(float));
    PSA_RETURN_IF_ERROR(
        backend_.Download(static_cast<const float*>(device), host));
    return host;
  }

  // Adds the first `rows` tokens of a block on the device to `keys_` and
  // `values_`.
  absl::Status AddBlock(const kernels::BlockView& device, int size, int rows) {
    const kernels::BlockLayout layout = {device.type, size};
    // A BlockTable's open block is in one piece too.
    PSA_ASSIGN_OR_RETURN(const auto block,
                         Download(device.keys, layout.bytes()));
    std::vector<float> sketch;
    if (layout.stores_sketch()) {
      PSA_ASSIGN_OR_RETURN(sketch,
                           Download(device.sketch, layout.sketch_bytes()));
    }
    kernels::BlockView host =
        layout.View(std::as_bytes(std::span(block)).data(),
                    std::as_bytes(std::span(sketch)).data());
    host.end_row = rows;
    const size_t at = keys_.size();
    for (auto* all : {&keys_, &values_}) all->resize(at + layout.elements());
    kernels::ReadKeys(host, size, &keys_[at]);
    kernels::ReadValues(host, size, &values_[at]);
    for (auto* all : {&keys_, &values_}) all->resize(at + int64_t{rows} * size);
    return absl::OkStatus();
  }

  absl::Status ReadTokens(const kernels::DecodeHead& head,
                          const DecodePass::Source& source) {
    const kernels::BlockLayout& layout = source.table->layout;
    keys_.clear();
    values_.clear();
    absl::Status status =
        AddBlock(head.open, layout.head_size, head.open.end_row);
    std::vector<int32_t> order(head.blocks);
    std::iota(order.begin(), order.end(), 0);
    loader_.Start(/*readers=*/1, /*scan=*/true);
    for (int next = 0;;) {
      const worker::BlockLoader::Demand demand = {
          source.blocks, std::span(order).subspan(next), head.blocks - next,
          next};
      const worker::BlockLoader::Round round = loader_.Next({&demand, 1});
      if (round.empty()) break;
      for (const std::byte* block : round[0])
        status.Update(AddBlock(source.View(next++, block), layout.head_size,
                               kBlockTokens));
    }
    status.Update(loader_.status());
    return status;
  }

  absl::StatusOr<Result> Attend(const kernels::AttentionShape& shape,
                                const kernels::DecodeHead& head, float gap) {
    const int64_t size = shape.layout.head_size,
                  tokens = std::ssize(keys_) / size;
    PSA_ASSIGN_OR_RETURN(
        const auto queries,
        Download(head.queries, sizeof(float) * shape.group * size));
    std::vector<float> sinks(shape.group, -INFINITY);
    if (head.sinks != nullptr)
      PSA_RETURN_IF_ERROR(backend_.Download(head.sinks, sinks));
    Result result;
    std::vector<float> outputs(queries.size()), scores(tokens);
    std::vector<bool> kept(tokens);
    for (int q = 0; q < shape.group; ++q) {
      const float* const query = &queries[q * size];
      for (int t = 0; t < tokens; ++t)
        scores[t] = shape.scale * std::transform_reduce(query, query + size,
                                                        &keys_[t * size], 0.0f);
      // The open block's tokens come first.
      for (int t = 0; head.biases != nullptr && t < tokens; ++t) {
        const int sealed = t - head.open.end_row;
        if (const float* const biases = head.BiasesOf(
                q, sealed < 0 ? head.blocks : sealed / kBlockTokens))
          scores[t] += biases[sealed < 0 ? t : sealed % kBlockTokens];
      }
      const float best = std::max(sinks[q], std::ranges::max(scores));
      float mass = std::exp(sinks[q] - best);
      const std::span<float> output =
          std::span(outputs).subspan(q * size, size);
      for (int t = 0; t < tokens; ++t) {
        if (scores[t] < best - gap) continue;
        kept[t] = true;
        const float weight = std::exp(scores[t] - best);
        mass += weight;
        for (int c = 0; c < size; ++c)
          output[c] += weight * values_[t * size + c];
      }
      for (float& value : output) value /= mass;
      result.log_mass.push_back(best + std::log(mass));
    }
    result.tokens = std::ranges::count(kept, true);
    backend_.Upload(outputs, head.outputs);
    return result;
  }

  const std::unique_ptr<DecodeRunner> inner_;
  kernels::Backend& backend_;
  worker::BlockLoader loader_;
  // By pass, and then by the index of a head that follows the rule.
  std::map<const DecodePass*, std::map<size_t, Result>> results_;
  std::vector<kernels::HeadProgress> progress_;
  // The tokens of the head at hand.
  std::vector<float> keys_, values_;
};

}  // namespace

void AllowScoreGap(worker::EngineOptions& options) {
  options.wrap_decode = [](std::unique_ptr<worker::DecodeRunner> inner,
                           kernels::Backend& backend, worker::BlockPool& pool) {
    return std::make_unique<ScoreGapRunner>(std::move(inner), backend, pool);
  };
}

}  // namespace psa::bench
