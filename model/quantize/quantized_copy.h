// Quantised copies of models, which are made once and kept.
//
// A copy is a model like any other, and does not refer to its source. That of
// a GGUF file is a GGUF file. That of a folder is a folder, with
// kQuantizedWeights in place of its safetensors.

#ifndef PSA_MODEL_QUANTIZE_QUANTIZED_COPY_H_
#define PSA_MODEL_QUANTIZE_QUANTIZED_COPY_H_

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "model/quantize/quantization.h"

namespace psa::model {

struct WeightSizes {
  // Equal if the model has nothing to quantise.
  int64_t stored = 0;
  int64_t quantized = 0;
};

// In both functions `quantization` is not kNone.
absl::StatusOr<WeightSizes> MeasureWeights(const std::string& path,
                                           Quantization quantization);

struct CopyOptions {
  Quantization quantization = Quantization::kQ4KM;
  // Where copies are kept.
  std::filesystem::path folder;
  int threads = 1;
  OnProgress on_progress;
};

// Returns the path of the model's copy, or `path` itself if it has nothing to
// quantise. The copy is made if it is missing, damaged or older than its
// source. Of processes that want it at once, one makes it and the others wait.
absl::StatusOr<std::string> QuantizedCopy(const std::string& path,
                                          const CopyOptions& options);

struct KeptCopy {
  // The copy's own folder, which has nothing else.
  std::filesystem::path folder;
  // Both are empty if the copy is unfinished.
  std::filesystem::path copy;
  // One of the files that it was made from.
  std::filesystem::path source;
};

// What is in a CopyOptions::folder.
std::vector<KeptCopy> ListQuantizedCopies(const std::filesystem::path& folder);

}  // namespace psa::model

#endif  // PSA_MODEL_QUANTIZE_QUANTIZED_COPY_H_
