// Mends what common writers of JSON produce, and our parser refuses.

#ifndef PSA_BASE_TEXT_JSON_REPAIR_H_
#define PSA_BASE_TEXT_JSON_REPAIR_H_

#include <string>

#include "absl/strings/string_view.h"

namespace psa {

// Writes \ufffd for each escape of half a surrogate pair, which is what a
// client sends after it has cut a string inside an emoji. No byte moves.
std::string ReplaceLoneSurrogates(absl::string_view json);

// Writes null for each NaN, Infinity and -Infinity, as Python writes them.
std::string ReplaceNonFiniteNumbers(absl::string_view json);

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_REPAIR_H_
