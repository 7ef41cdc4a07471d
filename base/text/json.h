#ifndef PSA_BASE_TEXT_JSON_H_
#define PSA_BASE_TEXT_JSON_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "nlohmann/json_fwd.hpp"

namespace psa {

// Keeps the order of keys, which a chat template shows to the model.
using Json = nlohmann::ordered_json;

// Parses text from outside, within the bounds of limits.h. Half of a surrogate
// pair becomes U+FFFD.
absl::StatusOr<Json> ParseJson(absl::string_view text);

// Compact and always UTF-8: stray bytes become U+FFFD.
std::string DumpJson(const Json& value);

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_H_
