#ifndef PSA_MODEL_GGUF_TOKENIZER_H_
#define PSA_MODEL_GGUF_TOKENIZER_H_

#include "absl/status/statusor.h"
#include "model/gguf/file.h"
#include "model/tokenizers/spec.h"

namespace psa::model {

absl::StatusOr<TokenizerSpec> ReadGgufTokenizer(const GgufFile& file);

}  // namespace psa::model

#endif  // PSA_MODEL_GGUF_TOKENIZER_H_
