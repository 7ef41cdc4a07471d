// Prints how far a model's logits are from those in a file of cases, for models
// that are too large for the tests.

#include <iostream>
#include <string>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "worker/reference/cases.h"

namespace psa::worker {
namespace {

absl::Status Compare(const std::string& model_path,
                     const std::string& cases_path,
                     const EngineOptions& options) {
  PSA_ASSIGN_OR_RETURN(const auto cases, ReadReferenceCases(cases_path));
  PSA_ASSIGN_OR_RETURN(const auto model, model::Model::Open(model_path));
  PSA_ASSIGN_OR_RETURN(const auto engine, Engine::Create(*model, options));
  for (const auto& [name, reference] : cases) {
    PSA_ASSIGN_OR_RETURN(const Deviation deviation,
                         MeasureDeviation(*engine, reference));
    std::cout << absl::StreamFormat(
        "%s on %s: largest error %.4f, RMS %.4f, same choice in %d of %d\n",
        name, engine->device(), deviation.largest, deviation.root_mean_square,
        deviation.same_choices, deviation.steps);
  }
  return absl::OkStatus();
}

}  // namespace
}  // namespace psa::worker

int main(int argc, char** argv) {
  const absl::Status status =
      argc == 4 || argc == 5
          ? psa::worker::Compare(
                argv[1], argv[2],
                {.device = argv[3], .kv_type = argc == 5 ? argv[4] : "auto"})
          : absl::InvalidArgumentError(
                "usage: compare MODEL CASES DEVICE [KV_TYPE]");
  if (!status.ok()) std::cerr << status.message() << '\n';
  return status.ok() ? 0 : 1;
}
