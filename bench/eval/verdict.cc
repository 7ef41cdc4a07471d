#include "bench/eval/verdict.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "bench/table.h"

namespace psa::bench {
namespace {

// A smaller speed-up is within the noise of so short a timing.
constexpr double kLeastGain = 1.05;

// The share of dense's quality that a row keeps, and the reach of about 95%
// confidence on each side of that.
struct Kept {
  double share;
  double margin;
};

Kept KeptBy(const DatasetAccuracy& dataset, const Accuracy& row) {
  if (row.setting.IsDense()) return {1, 0};
  // Without a score, this is the probability that it gives dense's own text,
  // over dense's, for each token. Top-1 agreement would count near ties as
  // lost.
  if (!dataset.HasScore()) return {std::exp(-row.kl), 0};
  // Answers that all agree have no spread, yet few of them prove little: of n
  // more, up to three might differ.
  const double unseen = 3.0 / std::max<size_t>(row.answers.size(), 1);
  return {dataset.RelativeScore(row),
          std::fmax(2 * dataset.RelativeScoreError(row), unseen)};
}

std::string Lost(const DatasetAccuracy& dataset, const Accuracy& row) {
  const Kept kept = KeptBy(dataset, row);
  if (row.setting.IsDense()) return "Dense attention loses nothing.";
  if (std::isnan(kept.share))
    return "Dense attention got no answer right, so the loss is unknown.";
  if (!dataset.HasScore()) {
    return absl::StrCat(
        "Its likeliest token is dense attention's at ",
        Percent(row.top1_agreement, 1),
        " of the steps, and it finds dense's text ", Percent(1 - kept.share, 2),
        " less likely for each token. Dense has no score here; --tasks shows "
        "whether answers suffer.");
  }
  std::string text = absl::StrFormat(
      "It keeps %s of dense attention's score on %d answer%s, give or take %s.",
      Percent(kept.share, 1), row.answers.size(),
      row.answers.size() == 1 ? "" : "s", Percent(kept.margin, 1));
  for (const DatasetAccuracy& part : dataset.parts) {
    if (!part.HasScore()) continue;
    const auto [share, margin] =
        KeptBy(part, part.rows[&row - dataset.rows.data()]);
    if (part.metric == Metric::kLength) {
      absl::StrAppend(&text, " Its free replies are ", Fixed(share, 2),
                      " times as long, give or take ", Fixed(margin, 2), ".");
    } else if (share + margin < 1) {
      absl::StrAppend(&text, " On \"", part.name, "\" it keeps only ",
                      Percent(share, 1), ".");
    }
  }
  return text;
}

double PrefillGain(const DatasetAccuracy& dataset, const Accuracy& row) {
  return row.prefill_tokens_per_second /
         dataset.rows.front().prefill_tokens_per_second;
}

double DecodeGain(const DatasetAccuracy& dataset, const Accuracy& row) {
  return row.decode_tokens_per_second /
         dataset.rows.front().decode_tokens_per_second;
}

std::string Gained(const DatasetAccuracy& dataset, const Accuracy& row) {
  return absl::StrFormat(
      "At %.0f tokens it prefills %s times as fast as dense attention, and "
      "decodes one stream %s times as fast, reading %s of dense's KV bytes.",
      dataset.mean_prompt_tokens, Fixed(PrefillGain(dataset, row), 2),
      Fixed(DecodeGain(dataset, row), 2),
      Percent(row.coverage.kv_read_fraction /
              dataset.rows.front().coverage.kv_read_fraction));
}

// The row that reads the fewest bytes of those that keep `target`. Dense does.
const Accuracy& CheapestToServe(const DatasetAccuracy& dataset, double target) {
  const Accuracy* best = &dataset.rows.front();
  for (const Accuracy& row : dataset.rows) {
    if (row.setting.CanServe() && KeptBy(dataset, row).share >= target &&
        row.coverage.kv_read_fraction < best->coverage.kv_read_fraction)
      best = &row;
  }
  return *best;
}

std::string Use(const DatasetAccuracy& dataset, const Accuracy& row) {
  const std::string flags = row.setting.Flags(dataset.mean_prompt_tokens);
  return absl::StrCat("Use ", flags.empty() ? "the defaults" : flags, ".");
}

}  // namespace

Verdict Judge(const Evaluation& evaluation, const DatasetAccuracy& dataset) {
  const auto found =
      std::ranges::find(dataset.rows, evaluation.own_setting,
                        [](const Accuracy& row) { return row.setting.Name(); });
  const Accuracy& own =
      found != dataset.rows.end() ? *found : dataset.rows.front();
  const double target = evaluation.target.value_or(kUsualTarget);
  const auto [share, margin] = KeptBy(dataset, own);
  const Accuracy& chosen =
      share >= target ? own : CheapestToServe(dataset, target);
  const std::string goal =
      absl::StrCat("the target of ", 100 * target, "% of dense");

  std::string advice = Use(dataset, chosen);
  if (share - margin >= target) {
    absl::StrAppend(&advice, " That meets ", goal, ".");
  } else if (share + margin < target) {
    absl::StrAppend(&advice, " ", own.setting.Name(), " misses ", goal, ".");
  } else {
    absl::StrAppend(
        &advice, " This is provisional: the answers cannot yet tell whether ",
        own.setting.Name(), " meets ", goal, ". Raise ",
        dataset.parts.empty() ? "" : "--questions or ", "--cases.");
  }
  if (!chosen.setting.IsDense() && PrefillGain(dataset, chosen) < kLeastGain &&
      DecodeGain(dataset, chosen) < kLeastGain) {
    absl::StrAppend(&advice,
                    " For one stream of this length, --attention dense is "
                    "about as fast.");
  }
  return {Lost(dataset, own), Gained(dataset, own), advice, &chosen};
}

}  // namespace psa::bench
