#include "scheduler/api/default_sampling.h"

#include <algorithm>
#include <optional>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "scheduler/api/validation.h"

namespace psa::scheduler {

v1::SamplingOptions DefaultSampling(const model::SamplingDefaults& model) {
  using Options = v1::SamplingOptions;
  Options options;
  const auto take = [&]<typename T>(std::optional<double> value,
                                    void (Options::*set)(T)) {
    // llama.cpp writes -1 for "all", which is what unset means.
    if (!value || !(*value >= 0)) return;
    Options changed = options;
    (changed.*set)(static_cast<T>(std::min(*value, 1e9)));
    if (const absl::Status status =
            ValidateSampling(changed, /*vocabulary_size=*/0);
        status.ok()) {
      options = changed;
    } else {
      Log(LogLevel::kWarning,
          absl::StrCat("one of the model's sampling settings is ignored: ",
                       status.message()));
    }
  };
  take(model.temperature, &Options::set_temperature);
  take(model.top_k, &Options::set_top_k);
  take(model.top_p, &Options::set_top_p);
  take(model.min_p, &Options::set_min_p);
  take(model.repetition_penalty, &Options::set_repetition_penalty);
  take(model.penalty_last_n, &Options::set_penalty_last_n);
  return options;
}

v1::SamplingOptions WithDefaults(const v1::SamplingOptions& request,
                                 v1::SamplingOptions defaults) {
  // The model's window is for its own penalty.
  if (request.has_repetition_penalty()) defaults.clear_penalty_last_n();
  defaults.MergeFrom(request);
  return defaults;
}

}  // namespace psa::scheduler
