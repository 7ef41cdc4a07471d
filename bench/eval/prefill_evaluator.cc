#include "bench/eval/prefill_evaluator.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "base/status_macros.h"
#include "bench/eval/comparison.h"
#include "bench/eval/eval_engine.h"
#include "bench/prefill.h"
#include "bench/statistics.h"
#include "kernels/kv/kv_block.h"

namespace psa::bench {
namespace {

using kernels::kBlockTokens;
using Tokens = std::span<const int32_t>;

// KL on a summary barely tells a good rule from a plain window. So passages
// from this many places come again near the prompt's end, where the model can
// predict them only by looking far back.
constexpr int kPassages = 3;
constexpr int kPassageTokens = 192;
// It needs some tokens to recognise one.
constexpr int kUnscoredTokens = 32;
// They come this far from the end, to stay ahead of the question.
constexpr int kTokensAfterPassage = 256;
// For other rounding, one token in this many runs as a decode step, whose
// activations are finer. That changes which way later ones round.
constexpr int kTokensPerDecode = 256;

AttentionSettings Dense() { return {.mode = AttentionMode::kDense}; }

// A way to prefill, and what it has done on a dataset.
struct Way {
  std::string name;
  AttentionSettings attention = Dense();
  bool other_rounding = false;

  worker::PrefillWork work;
  int quoted = 0;
  int predicted = 0;
};

class CaseRun {
 public:
  // `on_step` is told of prefilled tokens.
  CaseRun(worker::Engine& engine, std::function<void(int)> on_step)
      : engine_(engine), on_step_(std::move(on_step)) {}

  absl::StatusOr<std::unique_ptr<worker::Sequence>> PrefillAndQuote(
      Tokens prompt, Way& way) {
    PSA_ASSIGN_OR_RETURN(std::unique_ptr<worker::Sequence> sequence,
                         engine_.NewSequence(way.attention));
    const int again =
        std::max<int>(0, std::ssize(prompt) - kTokensAfterPassage) /
        kBlockTokens * kBlockTokens;
    PSA_RETURN_IF_ERROR(Append(prompt.first(again), *sequence, way));
    const int spacing = again / (kPassages + 1);
    for (int i = 1; spacing >= kPassageTokens && i <= kPassages; ++i) {
      PSA_RETURN_IF_ERROR(
          Quote(prompt.subspan(i * spacing, kPassageTokens), *sequence, way));
    }
    PSA_RETURN_IF_ERROR(Append(prompt.subspan(again), *sequence, way));
    return sequence;
  }

 private:
  absl::Status Append(Tokens tokens, worker::Sequence& sequence, Way& way) {
    while (!tokens.empty()) {
      Tokens part = tokens;
      if (way.other_rounding) {
        part = tokens.first(std::min<int>(tokens.size(), kTokensPerDecode));
        const worker::StepInput input = {&sequence, part.first(1),
                                         /*decode=*/true,
                                         /*logit_rows=*/false};
        PSA_RETURN_IF_ERROR(engine_.Step({&input, 1}).status());
      }
      PSA_ASSIGN_OR_RETURN(const worker::PrefillWork work,
                           Prefill(engine_, sequence,
                                   part.subspan(way.other_rounding), on_step_));
      way.work += work;
      tokens = tokens.subspan(part.size());
    }
    return absl::OkStatus();
  }

  absl::Status Quote(Tokens passage, const worker::Sequence& sequence,
                     Way& way) {
    PSA_ASSIGN_OR_RETURN(const std::unique_ptr<worker::Sequence> fork,
                         engine_.Fork(sequence, way.attention));
    const auto score = [&](int token, std::span<const float> logits) {
      if (token < kUnscoredTokens || token + 1 == kPassageTokens) return;
      ++way.quoted;
      way.predicted += Likeliest(logits) == passage[token + 1];
    };
    return Prefill(engine_, *fork, passage, [](int) {}, score).status();
  }

  worker::Engine& engine_;
  std::function<void(int)> on_step_;
};

absl::StatusOr<std::vector<Way>> WaysFor(const std::vector<double>& thresholds,
                                         AttentionSettings attention) {
  std::vector<Way> ways = {{"exact"}, {"rounding", Dense(), true}};
  attention.prefill = PrefillMode::kProgressive;
  for (const double threshold : thresholds) {
    attention.prefill_threshold = threshold;
    PSA_RETURN_IF_ERROR(kernels::Validate(attention));
    ways.push_back({Setting{attention}.PrefillName(), attention});
  }
  return ways;
}

// `on_progress` is told the share that is done.
absl::Status RunCase(worker::Engine& engine, const EncodedCase& encoded,
                     std::span<Way> ways, Comparison& comparison,
                     const std::function<void(double)>& on_progress) {
  const Tokens prompt = Comparison::StartOf(encoded);
  double done = 0;
  CaseRun run(engine, [&](int tokens) {
    on_progress((done += tokens) / (prompt.size() * ways.size()));
  });
  std::vector<std::unique_ptr<worker::Sequence>> prompts;
  std::vector<Start> dense, own;
  for (Way& way : ways) {
    PSA_ASSIGN_OR_RETURN(prompts.emplace_back(),
                         run.PrefillAndQuote(prompt, way));
    dense.push_back({&engine, prompts.back().get(), Dense()});
    own.push_back({&engine, prompts.back().get(), way.attention});
  }
  PSA_RETURN_IF_ERROR(comparison.Compare(dense, encoded, [] {}));
  return comparison.Generate(own, encoded, [] {});
}

PrefillAccuracy ResultOf(const Way& way, const Tally& tally) {
  PrefillAccuracy result = {.name = way.name,
                            .reply = tally.Result({way.attention})};
  if (way.attention.PrefillsProgressively())
    result.threshold = way.attention.prefill_threshold;
  if (way.work.dense_pairs > 0)
    result.prefill_fraction = 1.0 * way.work.pairs / way.work.dense_pairs;
  if (way.quoted > 0) result.quote_score = 1.0 * way.predicted / way.quoted;
  return result;
}

}  // namespace

absl::StatusOr<PrefillEvaluation> EvaluatePrefill(
    const model::Model& model, worker::EngineOptions engine_options,
    const std::vector<Dataset>& datasets, const EvalOptions& options,
    const std::vector<double>& thresholds, const OnProgress& on_progress) {
  PSA_ASSIGN_OR_RETURN(const std::vector<Way> unused_ways,
                       WaysFor(thresholds, engine_options.attention));
  PSA_ASSIGN_OR_RETURN(const EvalEngine made,
                       EvalEngine::Create(model, std::move(engine_options),
                                          options, unused_ways.size()));
  const auto& [tokenizer, link, engine] = made;
  PSA_ASSIGN_OR_RETURN(const auto plan,
                       EncodeDatasets(model, *tokenizer, datasets, options,
                                      engine->options().max_context));
  int total = 0, done = 0;
  for (const std::vector<EncodedCase>& cases : plan) total += cases.size();

  PrefillEvaluation evaluation{.model = model.name(),
                               .device = engine->device(),
                               .kv_type = engine->options().kv_type};
  for (size_t d = 0; d < datasets.size(); ++d) {
    std::vector<Way> ways = unused_ways;
    Comparison comparison(*tokenizer, options, *datasets[d].task, ways.size());
    for (const EncodedCase& encoded : plan[d]) {
      const std::string stage = DescribeCase(encoded, done, total);
      PSA_RETURN_IF_ERROR(RunCase(
          *engine, encoded, ways, comparison,
          [&](double share) { on_progress(stage, (done + share) / total); }));
      ++done;
    }
    PrefillDatasetAccuracy& result = evaluation.datasets.emplace_back(
        comparison.Describe(datasets[d].name, plan[d]));
    for (size_t i = 0; i < ways.size(); ++i)
      result.rows.push_back(ResultOf(ways[i], comparison.tallies()[i]));
  }
  return evaluation;
}

}  // namespace psa::bench
