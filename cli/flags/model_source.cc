#include "cli/flags/model_source.h"

#include <algorithm>
#include <filesystem>
#include <system_error>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/progress_bar.h"
#include "model/errors.h"
#include "model/hub/fetch.h"
#include "model/hub/name.h"
#include "model/hub/settings.h"
#include "model/quantize/quantized_copy.h"

namespace psa::cli {
namespace {

namespace fs = std::filesystem;
using model::Quantization;

constexpr char kDemoRepo[] = "HuggingFaceTB/SmolLM2-135M-Instruct";
// Earlier releases kept the demo model here. It stays in use, since disk caches
// are filed under its weights.
constexpr char kOldDemoFile[] = "/psa/models/SmolLM2-135M-Instruct.Q4_1.gguf";
constexpr char kCopiesFolder[] = "/psa/quantized";
// A local model gets no advice unless quantising would save this much.
constexpr int64_t kSavingWorthAdvice = 1 << 30;

absl::StatusOr<std::string> Fetch(const model::HubName& name,
                                  const SourceOptions& options) {
  ProgressBar bar;
  return model::FetchModel(name, {options.check, bar.Callback()});
}

absl::StatusOr<std::string> Quantize(const std::string& path,
                                     std::optional<Quantization> quantization) {
  if (quantization.value_or(Quantization::kNone) == Quantization::kNone)
    return path;
  ProgressBar bar;
  PSA_ASSIGN_OR_RETURN(
      std::string copy,
      model::QuantizedCopy(path, {.quantization = *quantization,
                                  .folder = model::CacheHome() + kCopiesFolder,
                                  .threads = UsableCores(),
                                  .on_progress = bar.Callback()}));
  if (copy == path) {
    Log(LogLevel::kWarning,
        "--quantize changes nothing, since the model is quantised already");
  }
  return copy;
}

// If the model cannot be read, it is for whoever opens it to say why.
void AdviseQuantizing(const std::string& path, int64_t least_saving) {
  const auto sizes = model::MeasureWeights(path, Quantization::kQ4KM);
  if (!sizes.ok() || sizes->stored < 2 * sizes->quantized ||
      sizes->stored - sizes->quantized < least_saving)
    return;
  Log(LogLevel::kInfo,
      absl::StrCat("the weights are not quantised; --quantize q4_k_m takes ",
                   FormatBytes(sizes->quantized), " in place of ",
                   FormatBytes(sizes->stored), " and decodes faster"));
}

absl::StatusOr<LocatedModel> PullDemo(const SourceOptions& options) {
  const std::string old_file = model::CacheHome() + kOldDemoFile;
  if (std::error_code ignored; fs::exists(old_file, ignored))
    return LocatedModel{old_file};
  absl::StatusOr<std::string> path = Fetch({kDemoRepo}, options);
  if (!path.ok()) {
    return model::Locate(
        absl::StrCat("the demo model, ", kDemoRepo, ", cannot be fetched"),
        path.status());
  }
  PSA_ASSIGN_OR_RETURN(
      path, Quantize(*path, options.quantization.value_or(Quantization::kQ8)));
  return LocatedModel{*path};
}

// `path` is what was fetched for `name`.
absl::StatusOr<std::string> QuantizeAsNamed(const model::HubName& name,
                                            const std::string& path,
                                            const SourceOptions& options) {
  if (std::error_code ignored;
      name.quant.empty() || !fs::is_directory(path, ignored))
    return Quantize(path, options.quantization);
  // The repository has no GGUF files, so the name stands for --quantize.
  const auto named = model::ParseQuantization(name.quant);
  if (options.quantization && options.quantization != named) {
    return absl::InvalidArgumentError(absl::StrCat(
        "\":", name.quant, "\" and --quantize disagree; give only one"));
  }
  return Quantize(path, named);
}

model::StoredModel Describe(const model::KeptCopy& kept,
                            const fs::path& hub_cache) {
  model::StoredModel stored = {"unfinished-" + kept.folder.filename().string(),
                               kept.folder,
                               model::FolderBytes(kept.folder),
                               {kept.folder}};
  if (kept.copy.empty()) return stored;
  stored.path = kept.copy;
  const bool is_gguf = kept.copy.extension() == ".gguf";
  stored.name = is_gguf ? kept.copy.stem() : kept.copy.filename();
  // OWNER/REPO:QUANT stands for a copy only where the source is no GGUF file.
  if (const auto repo = model::RepoOfPath(hub_cache, kept.source);
      repo && !is_gguf) {
    stored.name = *repo + ":" + stored.name.substr(stored.name.rfind('-') + 1);
  }
  return stored;
}

}  // namespace

absl::StatusOr<LocatedModel> PullModel(const std::string& name,
                                       const SourceOptions& options) {
  if (name == kDemoModel) return PullDemo(options);
  const std::optional<model::HubName> parsed = model::ParseHubName(name);
  if (!parsed)
    return absl::InvalidArgumentError("this is not OWNER/REPO[:QUANT]");
  PSA_ASSIGN_OR_RETURN(std::string path, Fetch(*parsed, options));
  PSA_ASSIGN_OR_RETURN(path, QuantizeAsNamed(*parsed, path, options));
  return LocatedModel{path, name};
}

absl::StatusOr<LocatedModel> LocateModel(const std::string& name,
                                         const SourceOptions& options) {
  if (name.empty()) return absl::InvalidArgumentError("--model is empty");
  if (std::error_code ignored; name == kDemoModel && !fs::exists(name, ignored))
    return PullDemo(options);
  const std::optional<model::HubName> parsed = model::ParseHubName(name);
  if (!parsed || model::SuggestsPath(name)) {
    if (!options.quantization) AdviseQuantizing(name, kSavingWorthAdvice);
    PSA_ASSIGN_OR_RETURN(const std::string path,
                         Quantize(name, options.quantization));
    return LocatedModel{path};
  }
  absl::StatusOr<std::string> path = Fetch(*parsed, options);
  if (!path.ok()) {
    return model::Locate(name + " is no local path, and cannot be fetched",
                         path.status());
  }
  if (!options.quantization && parsed->quant.empty())
    AdviseQuantizing(*path, /*least_saving=*/0);
  PSA_ASSIGN_OR_RETURN(path, QuantizeAsNamed(*parsed, *path, options));
  return LocatedModel{*path, name};
}

absl::StatusOr<LocatedModel> LocateDefaultModel(const SourceOptions& options) {
  absl::StatusOr<LocatedModel> located = PullModel(kDefaultModel, options);
  if (located.ok()) return located;
  Log(LogLevel::kWarning,
      absl::StrCat("using the demo model, whose answers are weak, since ",
                   kDefaultModel,
                   " cannot be fetched: ", located.status().message()));
  return PullDemo(options);
}

absl::StatusOr<std::vector<model::StoredModel>> ListStoredModels() {
  PSA_ASSIGN_OR_RETURN(const auto hub, model::HubSettings::FromEnvironment());
  std::vector<model::StoredModel> models = model::ListFetchedModels(hub.cache);
  for (const model::KeptCopy& kept :
       model::ListQuantizedCopies(model::CacheHome() + kCopiesFolder))
    models.push_back(Describe(kept, hub.cache));
  const fs::path old_demo = model::CacheHome() + kOldDemoFile;
  std::error_code error;
  if (const uintmax_t bytes = fs::file_size(old_demo, error); !error) {
    models.push_back(
        {kDemoModel, old_demo, static_cast<int64_t>(bytes), {old_demo}});
  }
  std::ranges::sort(models, {}, &model::StoredModel::name);
  return models;
}

}  // namespace psa::cli
