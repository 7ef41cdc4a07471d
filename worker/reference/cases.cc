#include "worker/reference/cases.h"

#include <algorithm>
#include <cmath>
#include <span>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"
#include "base/text/text_file.h"

namespace psa::worker {
namespace {

std::vector<ReferenceCase::Logit> ReadLogits(const JsonField& check) {
  std::vector<ReferenceCase::Logit> logits;
  for (const JsonField& id : check["ids"].Items())
    logits.push_back({.token = id.Count()});
  size_t next = 0;
  for (const JsonField& value : check["logits"].Items()) {
    logits.at(next++).value = value.Number();
  }
  return logits;
}

double LogSumExp(std::span<const float> logits) {
  const double best = std::ranges::max(logits);
  double sum = 0;
  for (const float logit : logits) sum += std::exp(logit - best);
  return best + std::log(sum);
}

}  // namespace

absl::StatusOr<std::map<std::string, ReferenceCase>> ReadReferenceCases(
    const std::string& path) {
  PSA_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  PSA_ASSIGN_OR_RETURN(const JsonField rows, JsonField::Parse(text));
  std::map<std::string, ReferenceCase> cases;
  for (const JsonField& row : rows.Items()) {
    ReferenceCase& reference = cases[std::string(row["name"].String())];
    for (const JsonField& id : row["tokens"].Items())
      reference.tokens.push_back(id.Count());
    reference.prefill = row["prefill"].Count();
    reference.normalized = row["normalized"].Bool(false);
    for (const JsonField& check : row["checks"].Items()) {
      reference.expected[check["length"].Count()] = ReadLogits(check);
    }
  }
  PSA_RETURN_IF_ERROR(rows.status());
  return cases;
}

absl::StatusOr<Deviation> MeasureDeviation(Engine& engine,
                                           const ReferenceCase& reference) {
  PSA_ASSIGN_OR_RETURN(const auto sequence,
                       engine.NewSequence({.mode = AttentionMode::kDense}));
  Deviation deviation;
  double squares = 0;
  std::vector<double> errors;
  for (int done = 0; done < std::ssize(reference.tokens);) {
    const int count = std::clamp(reference.prefill - done, 1,
                                 engine.options().max_step_tokens);
    const auto expected = reference.expected.find(done + count);
    const StepInput input = {
        .sequence = sequence.get(),
        .tokens = std::span(reference.tokens).subspan(done, count),
        .decode = done >= reference.prefill,
        .logit_rows = expected != reference.expected.end()};
    PSA_ASSIGN_OR_RETURN(const auto outputs, engine.Step({&input, 1}));
    done += count;
    if (!input.logit_rows) continue;

    const std::span<const float> logits = outputs[0].logits;
    const double shift = reference.normalized ? LogSumExp(logits) : 0;
    for (const auto& [token, value] : expected->second) {
      if (token >= std::ssize(logits) || !std::isfinite(logits[token])) {
        return absl::InternalError(absl::StrCat(
            "token ", token, " has no finite logit after ", done, " tokens"));
      }
      const double error = std::abs(logits[token] - shift - value);
      deviation.largest = std::max(deviation.largest, error);
      squares += error * error;
      errors.push_back(error);
    }
    ++deviation.steps;
    deviation.same_choices +=
        logits[expected->second[0].token] == std::ranges::max(logits);
  }
  deviation.root_mean_square = std::sqrt(squares / errors.size());
  std::ranges::sort(errors);
  if (!errors.empty()) deviation.median = errors[errors.size() / 2];
  return deviation;
}

}  // namespace psa::worker
