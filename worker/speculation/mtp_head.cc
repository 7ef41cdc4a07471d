#include "worker/speculation/mtp_head.h"

#include <deque>
#include <utility>
#include <vector>

#include "base/check.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

// The most hidden states that wait for the head to read them. This bounds their
// memory, and what the head adds to a long prompt's time.
constexpr int kWindow = 1024;

// The head's sequence need not begin where the target's does, as RoPE is
// relative. It begins with the oldest hidden state at hand: the prefix cache
// holds none.
//
// `unread_` has the hidden states of the tokens just before `states_end_`, and
// `sequence_`, unless it is null, has read the states just before those.
class MtpDrafter final : public ModelDrafter {
 public:
  MtpDrafter(DraftModel& head, Engine& target, int width,
             const v1::SequenceStart& start)
      : ModelDrafter(head, start), target_(target), width_(width) {}

  int hidden_state_window() const override { return kWindow; }

  void AppendHiddenStates(std::span<const float> states) override {
    PSA_DCHECK(states_end_ == 0 ||
               states_end_ + states.size() / width_ == tokens_.size());
    states_end_ = tokens_.size();
    for (; !states.empty(); states = states.subspan(width_))
      unread_.emplace_back(states.begin(), states.begin() + width_);
    while (unread_.size() > kWindow) {
      unread_.pop_front();
      sequence_.reset();
    }
  }

 private:
  // Runs a step of the head, and keeps the last row's hidden state if `input`
  // wants them.
  absl::Status Step(StepInput input, std::span<const float> previous_states) {
    input.logit_rows = 0;
    input.previous_hidden_states = previous_states;
    PSA_ASSIGN_OR_RETURN(const std::span<StepOutput> outputs,
                         engine_.Step({&input, 1}));
    const std::vector<float>& states = outputs[0].hidden_states;
    if (!states.empty())
      last_state_.assign(states.end() - width_, states.end());
    return absl::OkStatus();
  }

  absl::StatusOr<std::span<float>> CatchUp() override {
    // The target has yet to compute the newest token.
    PSA_DCHECK(!unread_.empty() && states_end_ + 1 == tokens_.size());
    if (sequence_ == nullptr) {
      PSA_ASSIGN_OR_RETURN(
          sequence_, engine_.NewSequence({.mode = AttentionMode::kDense}));
    }
    std::vector<float> states;
    while (!unread_.empty()) {
      StepInput input =
          InputFor(*sequence_, std::span(tokens_).last(unread_.size()));
      // A prefill that gives no output need only store KV, so it leaves the
      // newest token to a decode.
      if (!input.decode && input.tokens.size() == unread_.size())
        input.tokens = input.tokens.first(unread_.size() - 1);
      input.wants_hidden_states = input.decode;
      states.clear();
      for (size_t row = 0; row < input.tokens.size(); ++row) {
        states.insert(states.end(), unread_.front().begin(),
                      unread_.front().end());
        unread_.pop_front();
      }
      PSA_RETURN_IF_ERROR(Step(std::move(input), states));
    }
    return target_.ComputeLogits(last_state_);
  }

  // Further on, the head's own hidden state stands in for the target's.
  absl::StatusOr<std::span<float>> Extend(Sequence& fork,
                                          int32_t token) override {
    PSA_RETURN_IF_ERROR(Step({.sequence = &fork,
                              .tokens = {&token, 1},
                              .decode = true,
                              .wants_hidden_states = true},
                             last_state_));
    return target_.ComputeLogits(last_state_);
  }

  Engine& target_;
  const int width_;
  std::deque<std::vector<float>> unread_;
  size_t states_end_ = 0;
  std::vector<float> last_state_;
};

class MtpHead final : public DraftModel {
 public:
  MtpHead(Engine& target, int width) : target_(target), width_(width) {}

  using DraftModel::Start;

  std::unique_ptr<Drafter> NewDrafter(const v1::SequenceStart& start) override {
    return std::make_unique<MtpDrafter>(*this, target_, width_, start);
  }

 private:
  Engine& target_;
  const int width_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<DraftModel>> LoadMtpHead(
    const model::Model& model, Engine& target) {
  PSA_ASSIGN_OR_RETURN(auto weights, model.OpenMtpHead());
  if (weights == nullptr) return nullptr;
  auto head = std::make_unique<MtpHead>(target, model.config().hidden_size);
  PSA_RETURN_IF_ERROR(head->Start(std::move(weights),
                                  model.config().vocabulary_size,
                                  target.options().threads));
  return head;
}

}  // namespace psa::worker
