#ifndef PSA_WORKER_SPECULATION_MTP_HEAD_H_
#define PSA_WORKER_SPECULATION_MTP_HEAD_H_

#include <memory>

#include "absl/status/statusor.h"
#include "model/model.h"
#include "worker/engine/engine.h"
#include "worker/speculation/model_drafter.h"

namespace psa::worker {

// Drafts with a model's own multi-token prediction (MTP) head, or returns null
// if it has none. From a token and the hidden state before it, the head makes a
// hidden state for that token, which the model's output matrix turns to logits.
//
// `target` is the model's engine, and must outlive the result.
absl::StatusOr<std::unique_ptr<DraftModel>> LoadMtpHead(
    const model::Model& model, Engine& target);

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_MTP_HEAD_H_
