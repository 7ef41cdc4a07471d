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
#include "scheduler/anthropic/reply.h"
#include "scheduler/anthropic/request.h"
#include "scheduler/http/generation.h"
#include "scheduler/http/parts.h"
#include "scheduler/http/props.h"
#include "scheduler/openai/reply.h"
#include "scheduler/openai/responses_reply.h"
#include "scheduler/page/page.h"

namespace psa::scheduler {
namespace {

using Wake = std::function<void()>;

absl::StatusOr<Translation> TranslateOpenAi(Endpoint endpoint,
                                            const std::string& body,
                                            const ReplyHeader& header,
                                            const RouteOptions& options) {
  PSA_ASSIGN_OR_RETURN(OpenAiRequest request,
                       ParseOpenAiRequest(endpoint, body));
  const AnswerStyle& style = request.style;
  auto writer = std::make_unique<OpenAiReply>(
      style, std::ssize(request.prompts) * style.n, header,
      options.reasoning_keys);
  return Translation{std::move(request.prompts), style.n, style.stream,
                     std::move(writer)};
}

absl::StatusOr<Translation> TranslateChat(const std::string& body,
                                          const ReplyHeader& header,
                                          const RouteOptions& options) {
  return TranslateOpenAi(Endpoint::kChat, body, header, options);
}

absl::StatusOr<Translation> TranslateCompletion(const std::string& body,
                                                const ReplyHeader& header,
                                                const RouteOptions& options) {
  return TranslateOpenAi(Endpoint::kCompletions, body, header, options);
}

absl::StatusOr<Translation> TranslateResponses(
    const std::string& body, const ReplyHeader& header,
    const RouteOptions& /*options*/) {
  PSA_ASSIGN_OR_RETURN(ResponsesRequest request, ParseResponsesRequest(body));
  Translation translation = {.stream = request.style.stream,
                             .writer = NewResponsesWriter(request, header)};
  translation.prompts.push_back(std::move(request.prompt));
  return translation;
}

absl::StatusOr<Translation> TranslateMessages(const std::string& body,
                                              const ReplyHeader& header,
                                              const RouteOptions& /*options*/) {
  PSA_ASSIGN_OR_RETURN(MessagesRequest request, ParseMessagesRequest(body));
  Translation translation = {
      .stream = request.style.stream,
      .writer = NewMessagesWriter(request.style, header)};
  translation.prompts.push_back(std::move(request.prompt));
  return translation;
}

absl::StatusOr<Json> Tokenize(const Api& api, const std::string& body) {
  PSA_ASSIGN_OR_RETURN(const auto request, ParseTokenizeRequest(body));
  PSA_ASSIGN_OR_RETURN(const auto response, api.Tokenize(request));
  const std::vector tokens(response.tokens().begin(), response.tokens().end());
  return Json{{"tokens", tokens},
              {"count", tokens.size()},
              {"max_model_len", api.GetModel().max_context()}};
}

absl::StatusOr<Json> Detokenize(const Api& api, const std::string& body) {
  PSA_ASSIGN_OR_RETURN(const auto request, ParseDetokenizeRequest(body));
  PSA_ASSIGN_OR_RETURN(const auto response, api.Detokenize(request));
  // vLLM's name, and llama.cpp's.
  return Json{{"prompt", response.text()}, {"content", response.text()}};
}

absl::StatusOr<Json> ApplyTemplate(const Api& api, const std::string& body) {
  PSA_ASSIGN_OR_RETURN(const v1::Chat chat, ParseChat(body));
  PSA_ASSIGN_OR_RETURN(const std::string prompt, api.ApplyTemplate(chat));
  return Json{{"prompt", prompt}};
}

absl::StatusOr<Json> CountTokens(const Api& api, const std::string& body) {
  PSA_ASSIGN_OR_RETURN(const auto request, ParseCountTokensRequest(body));
  PSA_ASSIGN_OR_RETURN(const auto response, api.Tokenize(request));
  return Json{{"input_tokens", response.tokens_size()}};
}

// It either generates, under an id with this prefix, or has its answer at once.
struct PostRoute {
  absl::string_view path;
  absl::string_view id_prefix;
  absl::StatusOr<Translation> (*translate)(const std::string& body,
                                           const ReplyHeader&,
                                           const RouteOptions&);
  absl::StatusOr<Json> (*answer)(const Api&, const std::string& body);
};

constexpr PostRoute kPostRoutes[] = {
    {"/chat/completions", "chatcmpl", TranslateChat},
    {"/completions", "cmpl", TranslateCompletion},
    {"/responses", "resp", TranslateResponses},
    {"/messages", "msg", TranslateMessages},
    {.path = "/messages/count_tokens", .answer = CountTokens},
    {.path = "/tokenize", .answer = Tokenize},
    {.path = "/detokenize", .answer = Detokenize},
    {.path = "/apply-template", .answer = ApplyTemplate},
};

// Why there is none of the routes that other servers have at or below a path.
absl::string_view WhyMissing(absl::string_view path) {
  const auto is_under = [&](std::initializer_list<absl::string_view> roots) {
    return std::ranges::any_of(roots, [&](absl::string_view root) {
      absl::string_view rest = path;
      return absl::ConsumePrefix(&rest, root) &&
             (rest.empty() || rest.front() == '/');
    });
  };
  if (is_under({"/embeddings", "/embedding", "/rerank", "/score", "/pooling",
                "/classify", "/moderations", "/audio", "/images", "/realtime"}))
    return "this server only generates text";
  if (is_under({"/responses", "/conversations", "/chat/completions", "/files",
                "/batches", "/messages/batches", "/assistants", "/threads",
                "/vector_stores"}))
    return "this server stores no conversations, files or batches; send all of "
           "the input with each request";
  if (is_under({"/api"}))
    return "this is not Ollama; choose the client's OpenAI-compatible "
           "provider, with /v1 as its base";
  if (is_under({"/completion", "/infill", "/generate", "/slots"}))
    return "this server has few of llama.cpp's or vLLM's own; see "
           "/v1/completions and /v1/models";
  return "the OpenAI API is under /v1";
}

// Every route answers with and without /v1, as clients differ on whether a base
// URL has it.
absl::string_view RouteOf(const HttpRequest& request) {
  return absl::StripSuffix(absl::StripPrefix(request.path, "/v1"), "/");
}

ErrorFormat ErrorFormatOf(absl::string_view route) {
  return absl::StartsWith(route, "/messages") ? AnthropicErrorBody
                                              : OpenAiErrorBody;
}

const PostRoute* FindPostRoute(absl::string_view path) {
  const auto* route = std::ranges::find(kPostRoutes, path, &PostRoute::path);
  return route == std::end(kPostRoutes) ? nullptr : route;
}

class HttpApi final : public HttpHandler {
 public:
  HttpApi(const Api& api, RouteOptions options)
      : api_(api), options_(std::move(options)) {}

  std::optional<HttpPart> AnswerAtOnce(
      const HttpRequest& request) const override {
    const absl::string_view path = RouteOf(request);
    if (std::optional<HttpPart> file =
            options_.has_page ? PagePart(request.path) : std::nullopt) {
      return request.method == "GET" ? file : WrongMethod(path, "GET");
    }
    // Probes and scrapers have no key, and learn nothing of any request.
    if (path != "/health" && path != "/live" && path != "/metrics") {
      const absl::Status status = api_.Authorize(
          request.authorization.empty() && !request.x_api_key.empty()
              ? "Bearer " + request.x_api_key
              : request.authorization);
      if (!status.ok()) return ErrorPart(ErrorFormatOf(path), status);
    }
    if (FindPostRoute(path) != nullptr) {
      if (request.method == "POST") return std::nullopt;
      return WrongMethod(path, "POST");
    }
    if (path == "/metrics") {
      if (request.method == "GET") return std::nullopt;
      return WrongMethod(path, "GET");
    }
    std::optional<HttpPart> page = Get(path);
    if (!page) {
      return ErrorPart(
          ErrorFormatOf(path),
          absl::NotFoundError(absl::StrCat(
              "no route for ", Excerpt(request.path), "; ", WhyMissing(path))));
    }
    if (request.method != "GET") return WrongMethod(path, "GET");
    return page;
  }

  std::unique_ptr<HttpResponse> Answer(const HttpRequest& request,
                                       const Wake& wake) const override {
    if (RouteOf(request) == "/metrics") {
      return Ready(
          {.headers = {{"Content-Type", monitoring::kMetricsContentType}},
           .body = monitoring::GatherMetrics(api_.MetricsText(),
                                             options_.metrics_sockets)});
    }
    const PostRoute& route = *FindPostRoute(RouteOf(request));
    const ErrorFormat errors = ErrorFormatOf(route.path);
    if (route.answer != nullptr) {
      const absl::StatusOr<Json> answer = route.answer(api_, request.body);
      return Ready(answer.ok() ? JsonPart(DumpJson(*answer))
                               : ErrorPart(errors, answer.status()));
    }
    const ReplyHeader header = {Api::NewRequestId(route.id_prefix),
                                api_.GetModel().name()};
    return Generate(api_, header.id,
                    route.translate(request.body, header, options_), errors,
                    wake);
  }

  HttpPart Refusal(int status, absl::string_view cause) const override {
    return ErrorPart(OpenAiErrorBody, absl::UnknownError(cause), status);
  }

 private:
  static HttpPart WrongMethod(absl::string_view path,
                              const std::string& allowed) {
    HttpPart part =
        ErrorPart(ErrorFormatOf(path),
                  absl::UnknownError("this route takes only " + allowed), 405);
    part.headers.emplace_back("Allow", allowed);
    return part;
  }

  std::optional<HttpPart> Get(absl::string_view path) const {
    if (path == "/live") {
      HttpPart part = JsonPart(R"({"status":"ok"})");
      part.headers.emplace_back("X-Grpc-Port",
                                std::to_string(options_.grpc_port()));
      return part;
    }
    if (path == "/props") return JsonPart(PropsJson(api_));
    if (path == "/health") {
      const absl::Status health = api_.Health();
      return health.ok() ? JsonPart(R"({"status":"ok"})")
                         : ErrorPart(OpenAiErrorBody, health);
    }
    if (path == "/models") {
      // Codex wants `models`. With no entry there, it keeps its own settings.
      return JsonPart(DumpJson({{"object", "list"},
                                {"data", Json::array({ModelJson()})},
                                {"models", Json::array()}}));
    }
    if (path == "/tokenizer_info") return JsonPart(DumpJson(TokenizerJson()));
    // Any name means the one model, here as in a request.
    if (absl::StartsWith(path, "/models/")) {
      return JsonPart(DumpJson(ModelJson()));
    }
    return std::nullopt;
  }

  Json TokenizerJson() const {
    const model::Tokenizer& tokenizer = api_.tokenizer();
    const auto spelling = [&](std::optional<int32_t> token) {
      return token ? Json(std::string(tokenizer.Piece(*token))) : Json();
    };
    return {{"bos_token", spelling(tokenizer.bos())},
            {"eos_token", spelling(tokenizer.eos())},
            {"model_max_length", api_.GetModel().max_context()}};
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
  const RouteOptions options_;
  const int64_t started_ = std::time(nullptr);
};

}  // namespace

std::unique_ptr<HttpHandler> NewHttpApi(const Api& api, RouteOptions options) {
  return std::make_unique<HttpApi>(api, std::move(options));
}

}  // namespace psa::scheduler
