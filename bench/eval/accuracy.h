// What an evaluation found, and the choices that follow from it.

#ifndef PSA_BENCH_EVAL_ACCURACY_H_
#define PSA_BENCH_EVAL_ACCURACY_H_

#include <cmath>
#include <optional>
#include <string>
#include <vector>

#include "bench/setting.h"
#include "bench/task.h"

namespace psa::bench {

// What attention read and covered, in one layer or in all.
struct Coverage {
  // Bytes, summaries included, over those of dense 16-bit keys and values.
  double kv_read_fraction = NAN;
  double block_fraction = NAN;
  double estimated_mass = NAN;
  // Over every query head and step.
  double true_mass_mean = NAN;
  double true_mass_p1 = NAN;
};

struct LayerCoverage {
  int layer = 0;
  Coverage coverage;
};

// A freely generated answer.
struct Answer {
  std::string source;
  std::string text;
  double score = 0;
};

// One setting on one dataset. What was not measured is NaN.
struct Accuracy {
  Setting setting;
  // From dense's distribution of the next token, in nats.
  double kl = NAN;
  double top1_agreement = NAN;
  double perplexity = NAN;
  Coverage coverage;
  // The full-attention layers.
  std::vector<LayerCoverage> layers;
  // The mean over `answers`.
  double score = NAN;
  std::vector<Answer> answers;
  // Of one stream.
  double prefill_tokens_per_second = NAN;
  double decode_tokens_per_second = NAN;
};

struct DatasetAccuracy {
  std::string name;
  Metric metric = Metric::kNone;
  int cases = 0;
  double mean_prompt_tokens = 0;
  // The steps, over all cases, on which the settings were compared.
  int steps = 0;
  // The first is dense.
  std::vector<Accuracy> rows;
  // Of the generated tasks: each kind by itself, with rows in the same order.
  std::vector<DatasetAccuracy> parts;

  // Whether dense has a score above 0, for others to be measured against.
  bool HasScore() const { return rows.front().score > 0; }
  // NaN without HasScore.
  double RelativeScore(const Accuracy& row) const;
  // The standard error of that, from the differences to dense case by case.
  // NaN with fewer than two cases.
  double RelativeScoreError(const Accuracy& row) const;
  // What a target is held to: the relative score, or else top-1 agreement.
  double Kept(const Accuracy& row) const;

  // The rules of the rows but dense, in order of appearance.
  std::vector<std::string> Rules() const;
  // The rows of `rule`, fewest bytes first.
  std::vector<const Accuracy*> Curve(const std::string& rule) const;
  // Null if the product's default is not among the rows.
  const Accuracy* Default() const;

  // The row of `rule` that keeps `target` with the fewest bytes, or null.
  const Accuracy* Cheapest(const std::string& rule, double target) const;
  // The bytes at which `rule` first reaches the default's KL, interpolated in
  // log KL. NaN unless its rows lie on both sides of that.
  double BytesAtDefaultKl(const std::string& rule) const;
};

struct Evaluation {
  // Such as "q8 KV".
  std::string DescribeKv() const {
    if (dense_kv_type.empty() || dense_kv_type == kv_type)
      return kv_type + " KV";
    return kv_type + " KV, and dense with " + dense_kv_type;
  }

  std::string model;
  std::string device;
  std::string kv_type;
  // That of each dataset's first row.
  std::string dense_kv_type;
  std::optional<double> target;
  std::vector<DatasetAccuracy> datasets;
  // The name of the setting that the engine's flags give.
  std::string own_setting = Setting().Name();
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_ACCURACY_H_
