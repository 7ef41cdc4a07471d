#ifndef PSA_SCHEDULER_API_API_H_
#define PSA_SCHEDULER_API_API_H_

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "grammar/compiler.h"
#include "grammar/vocabulary.h"
#include "model/tokenizer.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/core/scheduler.h"
#include "scheduler/text/chat_encoder.h"

namespace psa::scheduler {

// The one request path, which gRPC and HTTP both translate into. Thread-safe.
// Prepare, Tokenize and Detokenize take time in proportion to their input, so
// they do not belong on a thread that serves other clients.
class Api {
 public:
  // `chat` is the encoder, or the error that chats get. `model` has what the
  // model's files tell. `api_key` may be empty. The references must outlive
  // this object.
  Api(v1::GetModelResponse model, const model::Tokenizer& tokenizer,
      absl::StatusOr<ChatEncoder> chat, Scheduler& scheduler,
      std::string api_key);

  // Checks the value of a request's `authorization` header, and counts a
  // refusal.
  absl::Status Authorize(absl::string_view authorization) const;

  absl::Status Health() const { return scheduler_.Health(); }

  // Whether every request has been answered, those whose grammars compile too.
  bool idle() const { return constrained_replies_ == 0 && scheduler_.idle(); }

  // The scheduler's metrics, in Prometheus' format.
  std::string MetricsText() const;

  // Makes up a request's id, which starts with `kind`.
  static std::string NewRequestId(absl::string_view kind);

  // Counts and logs a request to generate that was not accepted.
  void NoteRefusal(const std::string& id, const absl::Status& error) const;

  // Refuses, before it tokenizes, what a full queue would.
  absl::StatusOr<Request> Prepare(const std::string& id,
                                  const v1::GenerateRequest& request) const;

  // Adds those that `request` will hold to the `count` of one answer, and fails
  // if that is too many.
  static absl::Status CountPromptLogprobs(const Request& request,
                                          int64_t& count);

  // See Scheduler::Submit. A request with a grammar may be refused later.
  absl::StatusOr<std::unique_ptr<Reply>> Submit(
      Request request, std::function<void()> wake) const;

  absl::StatusOr<v1::TokenizeResponse> Tokenize(
      const v1::TokenizeRequest& request) const;
  absl::StatusOr<v1::DetokenizeResponse> Detokenize(
      const v1::DetokenizeRequest& request) const;
  // The chat's prompt as text.
  absl::StatusOr<std::string> ApplyTemplate(const v1::Chat& chat) const;
  v1::GetModelResponse GetModel() const;
  // The template's source; empty if there is none that works.
  absl::string_view chat_template() const {
    return chat_.ok() ? chat_->source() : "";
  }
  // How many requests can run at once.
  int max_sequences() const { return scheduler_.capacity().max_sequences; }
  const model::Tokenizer& tokenizer() const { return tokenizer_; }

 private:
  absl::StatusOr<ChatEncoder::Prompt> EncodeChat(const v1::Chat& chat) const;
  absl::StatusOr<ChatEncoder::Prompt> EncodePrompt(
      const v1::GenerateRequest& request) const;
  absl::Status AddPrediction(absl::string_view text, Request& request) const;
  absl::Status AddGrammar(const v1::GenerateRequest& given,
                          Request& request) const;
  absl::Status AddAttentionSpans(const v1::GenerateRequest& given,
                                 Request& request) const;

  const v1::GetModelResponse model_;
  const model::Tokenizer& tokenizer_;
  const absl::StatusOr<ChatEncoder> chat_;
  Scheduler& scheduler_;
  const std::string api_key_;
  const grammar::Vocabulary vocabulary_;
  mutable std::atomic<int> constrained_replies_ = 0;
  mutable grammar::Compiler compiler_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_API_API_H_
