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

namespace psa::model {

// Reads a tokenizer.json, or a GGUF file that need have no tensors.
inline absl::StatusOr<std::unique_ptr<Tokenizer>> ParseLoneTokenizer(
    absl::string_view bytes) {
  TokenizerSpec spec;
  if (absl::StartsWith(bytes, "GGUF")) {
    PSA_ASSIGN_OR_RETURN(const GgufFile gguf, GgufFile::Parse(bytes));
    PSA_ASSIGN_OR_RETURN(spec, ReadGgufTokenizer(gguf));
  } else {
    PSA_ASSIGN_OR_RETURN(const JsonField json, JsonField::Parse(bytes));
    PSA_ASSIGN_OR_RETURN(spec, ReadTokenizerJson(json));
  }
  return MakeBpeTokenizer(spec);
}

inline absl::StatusOr<std::unique_ptr<Tokenizer>> LoadLoneTokenizer(
    const std::string& path) {
  PSA_ASSIGN_OR_RETURN(const auto file, MappedFile::Open(path));
  return ParseLoneTokenizer(file->bytes());
}

}  // namespace psa::model

#endif  // PSA_MODEL_TESTING_LONE_TOKENIZER_H_
