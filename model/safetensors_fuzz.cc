// The input is config.json, a NUL, and model.safetensors.

#include "base/fuzzing/target.h"
#include "base/test_files.h"
#include "model/binding/weights_binder.h"
#include "model/huggingface/config.h"
#include "model/huggingface/safetensors.h"
#include "model/testing/promises.h"

namespace psa {

std::vector<std::string> FuzzSeeds() {
  std::vector<std::string> seeds;
  for (const model::TinyModel& model : model::SeedModels()) {
    const std::string folder = model::WriteHuggingFaceFolder(model);
    seeds.push_back(ReadTestFile(folder + "/config.json") + '\0' +
                    ReadTestFile(folder + "/model.safetensors"));
  }
  return seeds;
}

bool Fuzz(absl::string_view input) {
  const auto [settings, file] = SplitAtNul(input);
  model::StoredTensors tensors;
  const bool has_tensors = model::AddSafetensors(file, tensors).ok();
  model::RequireWithin(tensors, file);

  const absl::StatusOr<JsonField> json = JsonField::Parse(settings);
  if (!json.ok()) return false;
  const auto description = model::DescribeFromConfig(*json);
  if (!description.ok() || !json->status().ok()) return false;
  const auto config = model::ResolveConfig(*description);
  if (!config.ok() || !has_tensors) return false;
  const auto weights =
      model::BindWeights(*description, *config, std::move(tensors));
  if (weights.ok()) model::RequireSound(*config, *weights);
  return weights.ok();
}

}  // namespace psa
