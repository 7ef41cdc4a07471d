#ifndef PSA_WORKER_SPECULATION_DRAFT_MODEL_H_
#define PSA_WORKER_SPECULATION_DRAFT_MODEL_H_

#include <memory>

#include "absl/status/statusor.h"
#include "model/model.h"
#include "psa/v1/worker.pb.h"
#include "worker/engine/engine_options.h"
#include "worker/speculation/drafter.h"

namespace psa::worker {

// A smaller model that drafts for the one being served. It has an engine and a
// pool of its own, and runs one sequence at a time. Not thread-safe.
class DraftModel {
 public:
  // Fails unless `model` has the tokenizer of `target`. `options` are those of
  // the target's engine.
  static absl::StatusOr<std::unique_ptr<DraftModel>> Create(
      std::unique_ptr<model::Model> model, const model::Model& target,
      const EngineOptions& options);

  virtual ~DraftModel() = default;

  // The result must not outlive this object.
  virtual std::unique_ptr<Drafter> NewDrafter(
      const v1::SequenceStart& start) = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_DRAFT_MODEL_H_
