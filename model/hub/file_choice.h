#ifndef PSA_MODEL_HUB_FILE_CHOICE_H_
#define PSA_MODEL_HUB_FILE_CHOICE_H_

#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/hub/listing.h"

namespace psa::model {

struct FileChoice {
  // If not, they are a Hugging Face folder.
  bool is_gguf = false;
  // First comes the GGUF file to open, or config.json. A folder's shards are
  // left out, for its index names them.
  std::vector<HubFile> files;
};

// Chooses the GGUF file of `quant`, with all its parts. Without a `quant`, it
// takes Q4_K_M, Q8_0, safetensors, or the only GGUF model, in that order. With
// no GGUF files, it takes safetensors for a `quant` that we can make of them.
absl::StatusOr<FileChoice> ChooseFiles(std::span<const HubFile> files,
                                       const std::string& quant);

// Fails if there is none.
absl::StatusOr<HubFile> FindFile(std::span<const HubFile> files,
                                 const std::string& path);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_FILE_CHOICE_H_
