#ifndef PSA_MODEL_TESTING_LONE_TOKENIZER_H_
#define PSA_MODEL_TESTING_LONE_TOKENIZER_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/match.h"
#include "base/status_macros.h"
#include "model/gguf/tokenizer.h"
#include "model/huggingface/tokenizer.h"
#include "model/mapped_file.h"
#include "model/tokenizers/bpe_tokenizer.h"

namespace psa {

// Loads a tokenizer.json, or a GGUF file that need have no tensors.
inline absl::StatusOr<std::unique_ptr<Tokenizer>> LoadLoneTokenizer(
    const std::string& path) {
  PSA_ASSIGN_OR_RETURN(const auto file, MappedFile::Open(path));
  TokenizerSpec spec;
  if (absl::EndsWith(path, ".json")) {
    PSA_ASSIGN_OR_RETURN(const Json json, Json::Parse(file->bytes()));
    PSA_ASSIGN_OR_RETURN(spec, ReadTokenizerJson(json));
  } else {
    PSA_ASSIGN_OR_RETURN(const GgufFile gguf, GgufFile::Parse(file->bytes()));
    PSA_ASSIGN_OR_RETURN(spec, ReadGgufTokenizer(gguf));
  }
  return MakeBpeTokenizer(spec);
}

}  // namespace psa

#endif  // PSA_MODEL_TESTING_LONE_TOKENIZER_H_
