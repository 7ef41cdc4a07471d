#ifndef PSA_MODEL_HUB_SETTINGS_H_
#define PSA_MODEL_HUB_SETTINGS_H_

#include <filesystem>
#include <string>

#include "absl/status/statusor.h"

namespace psa::model {

// The folder for the user's caches, by the XDG convention.
std::string CacheHome();

// What the variables of huggingface_hub say.
struct HubSettings {
  static absl::StatusOr<HubSettings> FromEnvironment();

  // Without a final "/".
  std::string endpoint;
  // Empty for none.
  std::string token;
  std::filesystem::path cache;
  bool offline = false;
  // Seconds of silence after which a request has failed.
  int api_timeout = 0;
  int download_timeout = 0;
  // Empty for the system's.
  std::string authorities_file;
};

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_SETTINGS_H_
