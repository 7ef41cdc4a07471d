#include "scheduler/http/routes.h"

#include <algorithm>
#include <ctime>
#include <utility>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "base/text/utf8.h"
#include "monitoring/metrics.h"
#include "monitoring/metrics_socket.h"
#include "scheduler/openai/reply.h"

namespace psa::scheduler {
namespace {

using Wake = std::function<void()>;
using Answered = absl::StatusOr<std::unique_ptr<HttpResponse>>;

HttpPart JsonPart(std::string body, int status = 200) {
  return {.status = status,
          .headers = {{"Content-Type", "application/json"}},
          .body = std::move(body)};
}

HttpPart ErrorPart(const absl::Status& error, int status) {
  HttpPart part = JsonPart(ErrorJson(status, error), status);
  if (status == 401) part.headers.emplace_back("WWW-Authenticate", "Bearer");
  if (status == 429 || status == 503) {
    part.headers.emplace_back("Retry-After", "1");
  }
  // OpenAI's clients would else send a request that kills workers twice more.
  if (absl::IsInternal(error))
    part.headers.emplace_back("X-Should-Retry", "false");
  return part;
}

HttpPart ErrorPart(const absl::Status& error) {
  return ErrorPart(error, HttpStatusOf(error));
}

HttpPart WithId(HttpPart part, const std::string& id) {
  part.headers.emplace_back("X-Request-Id", id);
  return part;
}

// The answer to a request that generates. One failed choice fails it all.
class Generation final : public HttpResponse {
 public:
  Generation(const AnswerStyle& style, const std::string& id, std::string model,
             std::vector<std::unique_ptr<Reply>> replies)
      : stream_(style.stream),
        id_(id),
        replies_(std::move(replies)),
        answer_(style, static_cast<int>(replies_.size()), id,
                std::move(model)) {}

  std::optional<HttpPart> Next() override {
    std::string events;
    const absl::Status status = Collect(events);
    if (!stream_) {
      if (!status.ok()) return WithId(ErrorPart(status), id_);
      if (!answer_.done()) return std::nullopt;
      return WithId(JsonPart(answer_.Whole()), id_);
    }
    if (!status.ok()) {
      events += ServerSentEvent(ErrorJson(HttpStatusOf(status), status));
    }
    // The header goes out at once, to tell that the request was accepted.
    if (std::exchange(begun_, true) && events.empty()) return std::nullopt;
    return HttpPart{
        .headers = {{"Content-Type", "text/event-stream; charset=utf-8"},
                    {"Cache-Control", "no-cache"},
                    {"X-Accel-Buffering", "no"},
                    {"X-Request-Id", id_}},
        .body = std::move(events),
        .last = !status.ok() || answer_.done()};
  }

 private:
  absl::Status Collect(std::string& events) {
    for (int choice = 0; choice < std::ssize(replies_); ++choice) {
      while (true) {
        PSA_ASSIGN_OR_RETURN(auto event, replies_[choice]->Next());
        if (!event) break;
        events += answer_.Add(choice, *std::move(event));
      }
    }
    return absl::OkStatus();
  }

  const bool stream_;
  const std::string id_;
  const std::vector<std::unique_ptr<Reply>> replies_;
  OpenAiReply answer_;
  bool begun_ = false;
};

Answered Submit(Endpoint endpoint, const std::string& id, const Api& api,
                const std::string& body, const Wake& wake) {
  PSA_ASSIGN_OR_RETURN(const OpenAiRequest request,
                       ParseOpenAiRequest(endpoint, body));
  std::vector<std::unique_ptr<Reply>> replies;
  for (const v1::GenerateRequest& prompt : request.prompts) {
    PSA_ASSIGN_OR_RETURN(Request prepared, api.Prepare(id, prompt));
    v1::SamplingOptions& sampling = *prepared.settings.mutable_sampling();
    for (int i = 0; i < request.style.n; ++i) {
      PSA_ASSIGN_OR_RETURN(replies.emplace_back(), api.Submit(prepared, wake));
      // With one seed, the choices would all be the same.
      if (sampling.has_seed()) sampling.set_seed(sampling.seed() + 1);
    }
  }
  return std::make_unique<Generation>(request.style, id, api.GetModel().name(),
                                      std::move(replies));
}

Answered Generate(Endpoint endpoint, const Api& api, const std::string& body,
                  const Wake& wake) {
  const std::string id =
      Api::NewRequestId(endpoint == Endpoint::kChat ? "chatcmpl" : "cmpl");
  Answered response = Submit(endpoint, id, api, body, wake);
  if (response.ok()) return response;
  api.NoteRefusal(id, response.status());
  return Ready(WithId(ErrorPart(response.status()), id));
}

Answered CompleteChat(const Api& api, const std::string& body,
                      const Wake& wake) {
  return Generate(Endpoint::kChat, api, body, wake);
}

Answered CompleteText(const Api& api, const std::string& body,
                      const Wake& wake) {
  return Generate(Endpoint::kCompletions, api, body, wake);
}

Answered Tokenize(const Api& api, const std::string& body, const Wake&) {
  PSA_ASSIGN_OR_RETURN(const auto request, ParseTokenizeRequest(body));
  PSA_ASSIGN_OR_RETURN(const auto response, api.Tokenize(request));
  const std::vector tokens(response.tokens().begin(), response.tokens().end());
  return Ready(
      JsonPart(DumpJson({{"tokens", tokens},
                         {"count", tokens.size()},
                         {"max_model_len", api.GetModel().max_context()}})));
}

Answered Detokenize(const Api& api, const std::string& body, const Wake&) {
  PSA_ASSIGN_OR_RETURN(const auto request, ParseDetokenizeRequest(body));
  PSA_ASSIGN_OR_RETURN(const auto response, api.Detokenize(request));
  // vLLM's name, and llama.cpp's.
  return Ready(JsonPart(
      DumpJson({{"prompt", response.text()}, {"content", response.text()}})));
}

struct PostRoute {
  absl::string_view path;
  Answered (*answer)(const Api&, const std::string& body, const Wake&);
};

constexpr PostRoute kPostRoutes[] = {
    {"/chat/completions", CompleteChat},
    {"/completions", CompleteText},
    {"/tokenize", Tokenize},
    {"/detokenize", Detokenize},
};

// Every route answers with and without /v1, as clients differ on whether a base
// URL has it.
absl::string_view RouteOf(const HttpRequest& request) {
  return absl::StripSuffix(absl::StripPrefix(request.path, "/v1"), "/");
}

const PostRoute* FindPostRoute(absl::string_view path) {
  const auto* route = std::ranges::find(kPostRoutes, path, &PostRoute::path);
  return route == std::end(kPostRoutes) ? nullptr : route;
}

class HttpApi final : public HttpHandler {
 public:
  HttpApi(const Api& api, std::vector<std::string> metrics_sockets)
      : api_(api), metrics_sockets_(std::move(metrics_sockets)) {}

  std::optional<HttpPart> AnswerAtOnce(
      const HttpRequest& request) const override {
    const absl::string_view path = RouteOf(request);
    // Probes and scrapers have no key, and learn nothing of any request.
    if (path != "/health" && path != "/live" && path != "/metrics") {
      const absl::Status status = api_.Authorize(request.authorization);
      if (!status.ok()) return ErrorPart(status);
    }
    if (FindPostRoute(path) != nullptr) {
      if (request.method == "POST") return std::nullopt;
      return WrongMethod("POST");
    }
    if (path == "/metrics") {
      if (request.method == "GET") return std::nullopt;
      return WrongMethod("GET");
    }
    std::optional<HttpPart> page = Get(path);
    if (!page) {
      return Refusal(404, absl::StrCat("no route for ", Excerpt(request.path),
                                       "; the OpenAI API is under /v1"));
    }
    if (request.method != "GET") return WrongMethod("GET");
    return page;
  }

  std::unique_ptr<HttpResponse> Answer(const HttpRequest& request,
                                       const Wake& wake) const override {
    if (RouteOf(request) == "/metrics") {
      return Ready(
          {.headers = {{"Content-Type", monitoring::kMetricsContentType}},
           .body = monitoring::GatherMetrics(api_.MetricsText(),
                                             metrics_sockets_)});
    }
    Answered response =
        FindPostRoute(RouteOf(request))->answer(api_, request.body, wake);
    if (!response.ok()) return Ready(ErrorPart(response.status()));
    return *std::move(response);
  }

  HttpPart Refusal(int status, absl::string_view cause) const override {
    return ErrorPart(absl::UnknownError(cause), status);
  }

 private:
  HttpPart WrongMethod(const std::string& allowed) const {
    HttpPart part = Refusal(405, "this route takes only " + allowed);
    part.headers.emplace_back("Allow", allowed);
    return part;
  }

  std::optional<HttpPart> Get(absl::string_view path) const {
    if (path == "/live") return JsonPart(R"({"status":"ok"})");
    if (path == "/health") {
      const absl::Status health = api_.Health();
      return health.ok() ? JsonPart(R"({"status":"ok"})") : ErrorPart(health);
    }
    if (path == "/models") {
      return JsonPart(
          DumpJson({{"object", "list"}, {"data", Json::array({ModelJson()})}}));
    }
    // Any name means the one model, here as in a request.
    if (absl::StartsWith(path, "/models/")) {
      return JsonPart(DumpJson(ModelJson()));
    }
    return std::nullopt;
  }

  Json ModelJson() const {
    const v1::GetModelResponse model = api_.GetModel();
    return {{"id", model.name()},
            {"object", "model"},
            {"created", started_},
            {"owned_by", "psa"},
            {"max_model_len", model.max_context()}};
  }

  const Api& api_;
  const std::vector<std::string> metrics_sockets_;
  const int64_t started_ = std::time(nullptr);
};

}  // namespace

std::unique_ptr<HttpHandler> NewHttpApi(
    const Api& api, std::vector<std::string> metrics_sockets) {
  return std::make_unique<HttpApi>(api, std::move(metrics_sockets));
}

}  // namespace psa::scheduler
