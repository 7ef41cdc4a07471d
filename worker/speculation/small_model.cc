#include "worker/speculation/small_model.h"

#include <algorithm>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

class SmallModelDrafter final : public ModelDrafter {
 public:
  SmallModelDrafter(DraftModel& model, const v1::SequenceStart& start)
      : ModelDrafter(model, start), salt_(start.cache_salt()) {}

 private:
  absl::StatusOr<std::span<float>> Step(Sequence& sequence,
                                        std::span<const int32_t> tokens) {
    PSA_ASSIGN_OR_RETURN(const std::span<StepOutput> outputs,
                         engine_.Step({{InputFor(sequence, tokens)}}));
    return outputs[0].logits;
  }

  // A long prompt is read over many of the target's steps, so that none stalls.
  absl::StatusOr<std::span<float>> CatchUp() override {
    if (sequence_ == nullptr) {
      PSA_ASSIGN_OR_RETURN(
          sequence_, engine_.NewSharingSequence({.mode = AttentionMode::kDense},
                                                salt_, tokens_));
    }
    const int end = std::min<int>(
        tokens_.size(), sequence_->length() + DraftModel::kStepTokens);
    std::span<float> logits;
    while (sequence_->length() < end) {
      PSA_ASSIGN_OR_RETURN(
          logits, Step(*sequence_, std::span(tokens_).first(end).subspan(
                                       sequence_->length())));
    }
    return end == std::ssize(tokens_) ? logits : std::span<float>();
  }

  absl::StatusOr<std::span<float>> Extend(Sequence& fork,
                                          int32_t token) override {
    return Step(fork, {&token, 1});
  }

  const std::string salt_;
};

class SmallModel final : public DraftModel {
 public:
  using DraftModel::Start;

  std::unique_ptr<Drafter> NewDrafter(const v1::SequenceStart& start) override {
    return std::make_unique<SmallModelDrafter>(*this, start);
  }
};

// Models of one family may differ in their control tokens and their padding.
absl::Status CheckSameTokenizer(const model::Model& draft,
                                const model::Model& target, int size) {
  PSA_ASSIGN_OR_RETURN(const auto ours, draft.LoadTokenizer());
  PSA_ASSIGN_OR_RETURN(const auto theirs, target.LoadTokenizer());
  for (int32_t token = 0; token < size; ++token) {
    const absl::string_view a = ours->Piece(token), b = theirs->Piece(token);
    if (a == b || a.empty() || b.empty() || ours->IsControl(token) ||
        theirs->IsControl(token))
      continue;
    return absl::InvalidArgumentError(absl::StrCat(
        "--draft-model needs the tokenizer of ", target.name(), ", but ",
        draft.name(), " differs from it at token ", token));
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::unique_ptr<DraftModel>> LoadSmallModel(
    std::unique_ptr<model::Model> model, const model::Model& target,
    int threads) {
  const int vocabulary_size = std::min(model->config().vocabulary_size,
                                       target.config().vocabulary_size);
  PSA_RETURN_IF_ERROR(CheckSameTokenizer(*model, target, vocabulary_size));
  auto draft = std::make_unique<SmallModel>();
  PSA_RETURN_IF_ERROR(draft->Start(std::move(model), vocabulary_size, threads));
  return draft;
}

}  // namespace psa::worker
