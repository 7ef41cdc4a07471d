#include "scheduler/api/constrained_reply.h"

#include <optional>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/mutex.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"

namespace psa::scheduler {
namespace {

class Submission final : public grammar::Compiler::Waiter {
 public:
  Submission(Request request, std::function<void()> wake,
             std::function<void(const absl::Status&)> on_refusal,
             Scheduler& scheduler)
      : request_(std::move(request)),
        wake_(std::move(wake)),
        on_refusal_(std::move(on_refusal)),
        scheduler_(scheduler) {}

  void OnCompiled(const grammar::Compiler::Result& result) override {
    absl::StatusOr<std::unique_ptr<Reply>> reply = Submit(result);
    if (!reply.ok()) on_refusal_(reply.status());
    {
      const MutexLock lock(mutex_);
      reply_ = std::move(reply);
    }
    wake_();
  }

  // Null until the scheduler has taken the request.
  absl::StatusOr<Reply*> reply() const {
    const MutexLock lock(mutex_);
    PSA_RETURN_IF_ERROR(reply_.status());
    return reply_->get();
  }

 private:
  absl::StatusOr<std::unique_ptr<Reply>> Submit(
      const grammar::Compiler::Result& result) {
    if (absl::IsInvalidArgument(result.status())) {
      return absl::InvalidArgumentError(
          absl::StrCat("cannot compile the schema or grammar: ",
                       Excerpt(result.status().message(), 500)));
    }
    PSA_RETURN_IF_ERROR(result.status());
    v1::Grammar& grammar = *request_.settings.mutable_grammar();
    grammar.set_key((*result)->key);
    request_.serialized_grammar = {*result, &(*result)->serialized};
    request_.came_before_drain = true;
    return scheduler_.Submit(std::move(request_), wake_);
  }

  Request request_;
  const std::function<void()> wake_;
  const std::function<void(const absl::Status&)> on_refusal_;
  Scheduler& scheduler_;
  mutable Mutex mutex_;
  absl::StatusOr<std::unique_ptr<Reply>> reply_ ABSL_GUARDED_BY(mutex_) =
      std::unique_ptr<Reply>();
};

class ConstrainedReply final : public Reply {
 public:
  ConstrainedReply(std::shared_ptr<Submission> submission,
                   std::atomic<int>& open_replies)
      : submission_(std::move(submission)), open_replies_(open_replies) {
    ++open_replies_;
  }
  ~ConstrainedReply() override { --open_replies_; }

  absl::StatusOr<std::optional<v1::GenerateStreamResponse>> Next() override {
    PSA_ASSIGN_OR_RETURN(Reply* const reply, submission_->reply());
    if (reply == nullptr) return std::nullopt;
    return reply->Next();
  }

  bool accepted() const override {
    return submission_->reply().value_or(nullptr) != nullptr;
  }

 private:
  const std::shared_ptr<Submission> submission_;
  std::atomic<int>& open_replies_;
};

}  // namespace

std::unique_ptr<Reply> SubmitConstrained(
    Request request, std::function<void()> wake,
    std::function<void(const absl::Status&)> on_refusal,
    grammar::Compiler& compiler, Scheduler& scheduler,
    std::atomic<int>& open_replies) {
  std::string source = std::exchange(request.grammar, {}).value_or("");
  auto submission = std::make_shared<Submission>(
      std::move(request), std::move(wake), std::move(on_refusal), scheduler);
  compiler.Compile(std::move(source), submission);
  return std::make_unique<ConstrainedReply>(std::move(submission),
                                            open_replies);
}

}  // namespace psa::scheduler
