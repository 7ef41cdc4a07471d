#include "model/quantize/quantized_copy.h"

#include <algorithm>
#include <fstream>
#include <iterator>
#include <system_error>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/prefix_hash.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/output_file.h"
#include "model/hub/cache_files.h"
#include "model/huggingface/open.h"
#include "model/model.h"
#include "model/quantize/recipe.h"
#include "model/quantize/weights_file.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

WeightSizes SizesOf(const std::vector<PlannedTensor>& plan) {
  WeightSizes sizes;
  for (const PlannedTensor& tensor : plan) {
    sizes.stored += std::ssize(tensor.source->bytes);
    sizes.quantized += tensor.bytes();
  }
  return sizes;
}

// The folder that has one copy:
//
//   NAME-Q4_K_M or NAME-Q4_K_M.gguf   the copy
//   source                            the files that it was made from
//   partial, lock                     for whoever is making it
//
// `source` is removed before the copy changes and written once that is whole,
// so a copy that it vouches for is never half made.
class Entry {
 public:
  Entry(const Checkpoint& checkpoint, const CopyOptions& options)
      : checkpoint_(checkpoint), options_(options) {
    const std::string name = absl::StrCat(
        checkpoint.name, "-", QuantizationName(options.quantization));
    // The hub's cache links each commit to the same files, which share a copy.
    PrefixHash key = ExtendHash({}, name);
    for (const auto& file : checkpoint.files) {
      std::error_code ignored;
      const fs::path real = fs::canonical(file->path(), ignored);
      key = ExtendHash(key, real.string());
      absl::StrAppend(
          &source_, file->bytes().size(), " ",
          fs::last_write_time(real, ignored).time_since_epoch().count(), " ",
          real.string(), "\n");
    }
    folder_ =
        options.folder / absl::BytesToHexString(psa::BytesOf(key).substr(0, 8));
    copy_ = folder_ / (is_gguf() ? name + ".gguf" : name);
  }

  std::string copy() const { return copy_.string(); }
  fs::path lock() const { return folder_ / "lock"; }

  bool IsCurrent() const {
    std::ifstream file(folder_ / "source", std::ios::binary);
    return std::string(std::istreambuf_iterator<char>(file), {}) == source_ &&
           Model::Open(copy()).ok();
  }

  // The caller holds the lock.
  absl::Status Make(const fs::path& from,
                    const std::vector<PlannedTensor>& plan) const {
    const fs::path partial = folder_ / "partial";
    std::error_code error;
    for (const fs::path& old : {folder_ / "source", copy_, partial})
      fs::remove_all(old, error);
    if (const absl::Status status = Write(from, plan, partial); !status.ok()) {
      fs::remove_all(partial, error);
      return status;
    }
    if (rename(partial.c_str(), copy_.c_str()) != 0)
      return FileError("write", copy_);
    return WriteOutputFile(folder_ / "source", source_);
  }

 private:
  bool is_gguf() const {
    return checkpoint_.description.format == FileFormat::kGguf;
  }

  absl::Status Write(const fs::path& from,
                     const std::vector<PlannedTensor>& plan,
                     const fs::path& to) const {
    const WeightSizes sizes = SizesOf(plan);
    const std::string stage = absl::StrCat(
        "quantising ", checkpoint_.name, " to ",
        QuantizationName(options_.quantization), " (",
        FormatBytes(sizes.stored), " to ", FormatBytes(sizes.quantized), ")");
    options_.on_progress(stage, 0);
    PSA_RETURN_IF_ERROR(WriteWeightsFile(
        checkpoint_, plan, options_.quantization, options_.threads,
        is_gguf() ? to : to / kQuantizedWeights,
        [&](double done) { options_.on_progress(stage, done); }));
    for (const auto& file : checkpoint_.files) {
      if (!is_gguf() && !IsWeightsFile(*file))
        PSA_RETURN_IF_ERROR(CopySmallFile(*file, from, to));
      PSA_RETURN_IF_ERROR(file->CheckUnchanged());
    }
    return absl::OkStatus();
  }

  static bool IsWeightsFile(const MappedFile& file) {
    const std::string& path = file.path();
    return absl::EndsWith(path, kShardIndex) ||
           !(path.ends_with(".json") || path.ends_with(".jinja"));
  }

  static absl::Status CopySmallFile(const MappedFile& file,
                                    const fs::path& from, const fs::path& to) {
    const fs::path place = to / fs::path(file.path()).lexically_relative(from);
    std::error_code ignored;
    fs::create_directories(place.parent_path(), ignored);
    return WriteOutputFile(place, file.bytes());
  }

  const Checkpoint& checkpoint_;
  const CopyOptions& options_;
  fs::path folder_, copy_;
  // What the file "source" must say.
  std::string source_;
};

}  // namespace

absl::StatusOr<WeightSizes> MeasureWeights(const std::string& path,
                                           Quantization quantization) {
  PSA_ASSIGN_OR_RETURN(const Checkpoint checkpoint, OpenCheckpoint(path));
  return SizesOf(PlanTensors(checkpoint, quantization));
}

absl::StatusOr<std::string> QuantizedCopy(const std::string& path,
                                          const CopyOptions& options) {
  PSA_ASSIGN_OR_RETURN(const Checkpoint checkpoint, OpenCheckpoint(path));
  const std::vector<PlannedTensor> plan =
      PlanTensors(checkpoint, options.quantization);
  if (std::ranges::none_of(plan, &PlannedTensor::changes)) return path;
  const Entry entry(checkpoint, options);
  // Without the lock, so that the folder may be read-only.
  if (entry.IsCurrent()) return entry.copy();

  // A model that cannot run is refused before the long work, by its own path.
  PSA_RETURN_IF_ERROR(Model::Open(path).status());
  PSA_ASSIGN_OR_RETURN(const FileDescriptor lock,
                       TakeLock(entry.lock(), "quantising " + checkpoint.name));
  if (!entry.IsCurrent()) PSA_RETURN_IF_ERROR(entry.Make(path, plan));
  return entry.copy();
}

std::vector<KeptCopy> ListQuantizedCopies(const fs::path& folder) {
  std::vector<KeptCopy> copies;
  std::error_code error, ignored;
  for (fs::directory_iterator entry(folder, error), end; !error && entry != end;
       entry.increment(error)) {
    KeptCopy& kept = copies.emplace_back(entry->path());
    // A line has a file's size, its time and its path.
    std::ifstream file(kept.folder / "source");
    std::string size, time, source;
    if (!std::getline(file >> size >> time >> std::ws, source)) continue;
    for (const auto& part : fs::directory_iterator(kept.folder, ignored)) {
      if (!part.is_directory(ignored) && part.path().extension() != ".gguf")
        continue;
      kept.copy = part.path();
      kept.source = source;
    }
  }
  return copies;
}

}  // namespace psa::model
