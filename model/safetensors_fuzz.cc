// The input is config.json, a NUL, and model.safetensors.

#include "base/fuzzing/target.h"
#include "base/test_files.h"
#include "model/huggingface/config.h"
#include "model/huggingface/safetensors.h"
#include "model/testing/promises.h"
#include "model/weights_binder.h"

namespace psa {

std::vector<std::string> FuzzSeeds() {
  std::vector<std::string> seeds;
  for (const TinyModel& model : SeedModels()) {
    const std::string folder = WriteHuggingFaceFolder(model);
    seeds.push_back(ReadTestFile(folder + "/config.json") + '\0' +
                    ReadTestFile(folder + "/model.safetensors"));
  }
  return seeds;
}

bool Fuzz(absl::string_view input) {
  const auto [settings, file] = SplitAtNul(input);
  StoredTensors tensors;
  const bool has_tensors = AddSafetensors(file, tensors).ok();
  RequireWithin(tensors, file);

  const absl::StatusOr<JsonView> json = JsonView::Parse(settings);
  if (!json.ok()) return false;
  const auto description = DescribeFromConfig(*json);
  if (!description.ok() || !json->status().ok()) return false;
  const auto config = ResolveConfig(*description);
  if (!config.ok() || !has_tensors) return false;
  const auto weights = BindWeights(*description, *config, std::move(tensors));
  if (weights.ok()) RequireSound(*config, *weights);
  return weights.ok();
}

}  // namespace psa
