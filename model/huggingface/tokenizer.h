#ifndef PSA_MODEL_HUGGINGFACE_TOKENIZER_H_
#define PSA_MODEL_HUGGINGFACE_TOKENIZER_H_

#include "absl/status/statusor.h"
#include "base/text/json_field.h"
#include "model/tokenizers/spec.h"

namespace psa::model {

// Reads tokenizer.json. A step that TokenizerSpec cannot express is refused by
// name.
absl::StatusOr<TokenizerSpec> ReadTokenizerJson(const JsonField& tokenizer);

// Adds what tokenizer_config.json says: which tokens are BOS and EOS, and
// whether a text begins with BOS.
absl::Status ApplyTokenizerConfig(const JsonField& config, TokenizerSpec& spec);

// Adds the end tokens of config.json or generation_config.json, and takes BOS
// and EOS from there if `spec` has none yet.
absl::Status ApplyTokenIds(const JsonField& config, TokenizerSpec& spec);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_TOKENIZER_H_
