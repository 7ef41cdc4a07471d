#ifndef PSA_MODEL_TOKENIZERS_NFC_H_
#define PSA_MODEL_TOKENIZERS_NFC_H_

#include <string>

#include "absl/strings/string_view.h"

namespace psa::model {

// Unicode's normalization form C of `text`, which must be valid UTF-8.
std::string ToNfc(absl::string_view text);

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_NFC_H_
