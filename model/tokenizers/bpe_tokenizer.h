#ifndef PSA_MODEL_TOKENIZERS_BPE_TOKENIZER_H_
#define PSA_MODEL_TOKENIZERS_BPE_TOKENIZER_H_

#include <memory>

#include "absl/status/statusor.h"
#include "model/tokenizer.h"
#include "model/tokenizers/spec.h"

namespace psa::model {

// The result finds added tokens, then normalises, splits and merges each run of
// text between them. It does not refer to `spec`.
absl::StatusOr<std::unique_ptr<Tokenizer>> MakeBpeTokenizer(
    const TokenizerSpec& spec);

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_BPE_TOKENIZER_H_
