#include "scheduler/http/generation.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "base/status_macros.h"

namespace psa::scheduler {
namespace {

using Replies = std::vector<std::unique_ptr<Reply>>;

HttpPart WithId(HttpPart part, const std::string& id) {
  part.headers.emplace_back("X-Request-Id", id);
  // Anthropic's name.
  part.headers.emplace_back("Request-Id", id);
  return part;
}

HttpPart AsEventStream(HttpPart part) {
  part.headers = {{"Content-Type", "text/event-stream; charset=utf-8"},
                  {"Cache-Control", "no-cache"},
                  {"X-Accel-Buffering", "no"}};
  return part;
}

// One failed choice fails it all.
class Generation final : public HttpResponse {
 public:
  Generation(std::string id, Translation request, ErrorFormat errors,
             Replies replies)
      : id_(std::move(id)),
        stream_(request.stream),
        writer_(std::move(request.writer)),
        errors_(errors),
        replies_(std::move(replies)) {}

  std::optional<HttpPart> Next() override {
    const absl::Status status = Collect();
    const bool streams =
        begun_ || (stream_ && std::ranges::all_of(replies_, &Reply::accepted));
    if (!streams) {
      if (!status.ok()) return WithId(ErrorPart(errors_, status), id_);
      if (!writer_->done()) return std::nullopt;
      return WithId(JsonPart(writer_->Whole()), id_);
    }
    if (!status.ok()) events_ += writer_->Fail(status);
    HttpPart part = {.body = std::exchange(events_, ""),
                     .last = !status.ok() || writer_->done()};
    if (std::exchange(begun_, true)) {
      if (part.body.empty()) return std::nullopt;
      return part;
    }
    // The header goes out at once, to tell that the request was accepted.
    return WithId(AsEventStream(std::move(part)), id_);
  }

 private:
  absl::Status Collect() {
    for (int choice = 0; choice < std::ssize(replies_); ++choice) {
      while (true) {
        PSA_ASSIGN_OR_RETURN(auto event, replies_[choice]->Next());
        if (!event) break;
        events_ += writer_->Add(choice, *std::move(event));
      }
    }
    return absl::OkStatus();
  }

  const std::string id_;
  const bool stream_;
  const std::unique_ptr<ReplyWriter> writer_;
  const ErrorFormat errors_;
  const Replies replies_;
  // Those that have yet to go out.
  std::string events_;
  bool begun_ = false;
};

absl::StatusOr<Replies> Submit(const Api& api, const std::string& id,
                               const absl::StatusOr<Translation>& request,
                               const std::function<void()>& wake) {
  PSA_RETURN_IF_ERROR(request.status());
  Replies replies;
  int64_t prompt_logprobs = 0;
  for (const v1::GenerateRequest& prompt : request->prompts) {
    PSA_ASSIGN_OR_RETURN(Request prepared, api.Prepare(id, prompt));
    v1::SamplingOptions& sampling = *prepared.settings.mutable_sampling();
    for (int i = 0; i < request->n; ++i) {
      PSA_RETURN_IF_ERROR(Api::CountPromptLogprobs(prepared, prompt_logprobs));
      PSA_ASSIGN_OR_RETURN(replies.emplace_back(), api.Submit(prepared, wake));
      // With one seed, the choices would all be the same.
      if (sampling.has_seed()) sampling.set_seed(sampling.seed() + 1);
    }
  }
  return replies;
}

}  // namespace

std::unique_ptr<HttpResponse> Generate(const Api& api, const std::string& id,
                                       absl::StatusOr<Translation> request,
                                       ErrorFormat errors,
                                       const std::function<void()>& wake) {
  absl::StatusOr<Replies> replies = Submit(api, id, request, wake);
  if (replies.ok())
    return std::make_unique<Generation>(id, *std::move(request), errors,
                                        *std::move(replies));
  api.NoteRefusal(id, replies.status());
  if (request.ok() && request->stream &&
      request->writer->StreamsRefusal(replies.status())) {
    return Ready(WithId(
        AsEventStream({.body = request->writer->Fail(replies.status())}), id));
  }
  return Ready(WithId(ErrorPart(errors, replies.status()), id));
}

}  // namespace psa::scheduler
