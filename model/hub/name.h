#ifndef PSA_MODEL_HUB_NAME_H_
#define PSA_MODEL_HUB_NAME_H_

#include <optional>
#include <string>

#include "absl/strings/string_view.h"

namespace psa::model {

// A model on the Hugging Face hub, written OWNER/REPO[:QUANT].
struct HubName {
  // OWNER/REPO. It is safe in a URL and in a path.
  std::string repo;
  // Empty to take the usual one.
  std::string quant;
};

// None if `text` has another form. It may begin with "hf.co/".
std::optional<HubName> ParseHubName(absl::string_view text);

// Whether `text`, which has that form, is probably meant as a local path: its
// first folder exists, or it ends as a GGUF file's name does.
bool SuggestsPath(const std::string& text);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_NAME_H_
