// What the drafters that run a model have in common.

#ifndef PSA_WORKER_SPECULATION_MODEL_DRAFTER_H_
#define PSA_WORKER_SPECULATION_MODEL_DRAFTER_H_

#include <cstdint>
#include <deque>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/client/store_link.h"
#include "model/model.h"
#include "psa/v1/worker.pb.h"
#include "worker/engine/engine.h"
#include "worker/sampling/sampler.h"
#include "worker/speculation/acceptance_rate.h"
#include "worker/speculation/drafter.h"

namespace psa::worker {

// A model that drafts for the one being served, which is the target. It has an
// engine on the CPU and a pool of its own, and runs one sequence at a time. Not
// thread-safe.
class DraftModel {
 public:
  // The most rows in one of its steps.
  static constexpr int kStepTokens = 256;

  virtual ~DraftModel() = default;

  // The result must not outlive this object.
  virtual std::unique_ptr<Drafter> NewDrafter(
      const v1::SequenceStart& start) = 0;

  Engine& engine() const { return *engine_; }
  // Tokens below this are in both vocabularies.
  int vocabulary_size() const { return vocabulary_size_; }
  // The recent mean time to draft a token.
  double token_seconds() const { return token_seconds_; }
  void ObserveToken(double seconds) {
    token_seconds_ += 0.1 * (seconds - token_seconds_);
  }

 protected:
  absl::Status Start(std::unique_ptr<model::Model> model, int vocabulary_size,
                     int threads);

 private:
  std::unique_ptr<model::Model> model_;
  std::unique_ptr<kvstore::StoreLink> link_;
  std::unique_ptr<Engine> engine_;
  int vocabulary_size_ = 0;
  double token_seconds_ = 0;
};

// Samples a draft from a model's logits, token by token, while that pays. A
// subclass runs the model.
class ModelDrafter : public Drafter {
 public:
  ModelDrafter(DraftModel& model, const v1::SequenceStart& start);

  void Append(std::span<const int32_t> tokens, bool in_reply) final;
  Draft Propose(const DraftTerms& terms) final;

 protected:
  // Brings `sequence_` nearer to `tokens_`. Returns the logits after the newest
  // token, or none while the model is still behind.
  virtual absl::StatusOr<std::span<float>> CatchUp() = 0;
  // Appends a draft's next token to `fork`, and returns the logits after it.
  virtual absl::StatusOr<std::span<float>> Extend(Sequence& fork,
                                                  int32_t token) = 0;

  // An input for `sequence` with the first of `tokens`, as many as suit a step.
  static StepInput InputFor(Sequence& sequence,
                            std::span<const int32_t> tokens);

  Engine& engine_;
  std::vector<int32_t> tokens_;
  // Null, or the model's sequence, which never holds a draft.
  std::unique_ptr<Sequence> sequence_;

 private:
  static constexpr double kPrior = 0.65;

  struct Guess {
    int32_t token;
    AcceptanceRate* rate;
  };

  // Whether another token is worth its time and its row, after a draft that is
  // accepted with `probability`.
  bool Pays(double probability, const DraftTerms& terms) const;
  absl::StatusOr<Draft> Generate(const DraftTerms& terms);

  DraftModel& model_;
  Sampler sampler_;
  // The latest draft's tokens whose outcome is not known yet.
  std::deque<Guess> guesses_;
  std::vector<AcceptanceRate> rates_;
  AcceptanceRate any_rate_{kPrior};
  int idle_steps_ = 0;
  bool failed_ = false;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_MODEL_DRAFTER_H_
