#ifndef PSA_WORKER_SPECULATION_SMALL_MODEL_H_
#define PSA_WORKER_SPECULATION_SMALL_MODEL_H_

#include <memory>

#include "absl/status/statusor.h"
#include "model/model.h"
#include "worker/speculation/model_drafter.h"

namespace psa::worker {

// Drafts with `model`, which is a smaller one than `target`. Fails unless they
// have the same tokenizer.
absl::StatusOr<std::unique_ptr<DraftModel>> LoadSmallModel(
    std::unique_ptr<model::Model> model, const model::Model& target,
    int threads);

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_SMALL_MODEL_H_
