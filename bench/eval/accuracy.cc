#include "bench/eval/accuracy.h"

#include <algorithm>

namespace psa::bench {

double DatasetAccuracy::RelativeScore(const Accuracy& row) const {
  return HasScore() ? row.score / rows.front().score : NAN;
}

double DatasetAccuracy::RelativeScoreError(const Accuracy& row) const {
  const Accuracy& dense = rows.front();
  const size_t count = row.answers.size();
  if (!HasScore() || count < 2) return NAN;
  double squares = 0;
  for (size_t i = 0; i < count; ++i) {
    const double difference = row.answers[i].score - dense.answers[i].score;
    squares += std::pow(difference - (row.score - dense.score), 2);
  }
  return std::sqrt(squares / (count - 1) / count) / dense.score;
}

double DatasetAccuracy::Kept(const Accuracy& row) const {
  return HasScore() ? RelativeScore(row) : row.top1_agreement;
}

std::vector<std::string> DatasetAccuracy::Rules() const {
  std::vector<std::string> rules;
  for (const Accuracy& row : rows) {
    const std::string rule = row.setting.Rule();
    if (!row.setting.IsDense() && std::ranges::count(rules, rule) == 0) {
      rules.push_back(rule);
    }
  }
  return rules;
}

std::vector<const Accuracy*> DatasetAccuracy::Curve(
    const std::string& rule) const {
  std::vector<const Accuracy*> curve;
  for (const Accuracy& row : rows) {
    if (row.setting.Rule() == rule) curve.push_back(&row);
  }
  std::ranges::sort(curve, {}, [](const Accuracy* row) {
    return row->coverage.kv_read_fraction;
  });
  return curve;
}

const Accuracy* DatasetAccuracy::Default() const {
  for (const Accuracy& row : rows) {
    if (row.setting.IsDefault()) return &row;
  }
  return nullptr;
}

const Accuracy* DatasetAccuracy::Cheapest(const std::string& rule,
                                          double target) const {
  // A ratio that is exactly the target may round to just below it.
  constexpr double kRounding = 1e-9;
  for (const Accuracy* row : Curve(rule)) {
    if (Kept(*row) >= target - kRounding) return row;
  }
  return nullptr;
}

double DatasetAccuracy::BytesAtDefaultKl(const std::string& rule) const {
  const Accuracy* reference = Default();
  if (reference == nullptr || !(reference->kl > 0)) return NAN;
  const Accuracy* worse = nullptr;
  for (const Accuracy* row : Curve(rule)) {
    if (row->kl == reference->kl) return row->coverage.kv_read_fraction;
    if (row->kl < reference->kl) {
      if (worse == nullptr || row->kl == 0) break;
      return std::lerp(
          worse->coverage.kv_read_fraction, row->coverage.kv_read_fraction,
          std::log(worse->kl / reference->kl) / std::log(worse->kl / row->kl));
    }
    worse = row;
  }
  return NAN;
}

}  // namespace psa::bench
