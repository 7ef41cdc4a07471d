#ifndef PSA_BASE_TEXT_JSON_H_
#define PSA_BASE_TEXT_JSON_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/text/json_limits.h"
#include "nlohmann/json.hpp"

namespace psa {

// Keeps the order of keys, which a chat template shows to the model.
using Json = nlohmann::ordered_json;

// Half of a surrogate pair, which a client sends after it has cut a string
// inside an emoji, becomes U+FFFD. Of two equal keys the later wins.
absl::StatusOr<Json> ParseJson(absl::string_view text,
                               const JsonLimits& limits = {});

// Compact and always UTF-8: stray bytes become U+FFFD, and NaN is null.
std::string DumpJson(const Json& value);
// The same as --json prints it: indented, and with a line end.
std::string PrettyJson(const Json& value);

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_H_
