#ifndef PSA_MODEL_HUB_FETCH_H_
#define PSA_MODEL_HUB_FETCH_H_

#include <string>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "model/hub/name.h"

namespace psa::model {

struct FetchOptions {
  // Whether to refuse a model that is not supported, before its weights come.
  bool check = true;
  OnProgress on_progress;
};

// Brings a model from the Hugging Face hub into the hub's standard cache, and
// returns the path to open. Offline, or if the hub fails, a cached copy serves.
absl::StatusOr<std::string> FetchModel(const HubName& name,
                                       const FetchOptions& options);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_FETCH_H_
