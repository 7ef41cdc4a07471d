#include "scheduler/http/cors.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "base/text/utf8.h"

namespace psa::scheduler {
namespace {

using Headers = decltype(HttpPart::headers);

HttpPart WithHeaders(HttpPart part, const Headers& headers) {
  part.headers.insert(part.headers.end(), headers.begin(), headers.end());
  return part;
}

class CorsResponse final : public HttpResponse {
 public:
  CorsResponse(std::unique_ptr<HttpResponse> response, Headers headers)
      : response_(std::move(response)), headers_(std::move(headers)) {}

  std::optional<HttpPart> Next() override {
    std::optional<HttpPart> part = response_->Next();
    if (!part) return part;
    return WithHeaders(*std::move(part), std::exchange(headers_, {}));
  }

 private:
  const std::unique_ptr<HttpResponse> response_;
  Headers headers_;
};

class CorsHandler final : public HttpHandler {
 public:
  CorsHandler(std::unique_ptr<HttpHandler> handler,
              std::vector<std::string> origins)
      : handler_(std::move(handler)), origins_(std::move(origins)) {}

  std::optional<HttpPart> AnswerAtOnce(
      const HttpRequest& request) const override {
    std::optional<HttpPart> part =
        request.method == "OPTIONS" && !request.origin.empty()
            ? Preflight(request)
            : handler_->AnswerAtOnce(request);
    if (!part) return part;
    return WithHeaders(*std::move(part), HeadersFor(request));
  }

  std::unique_ptr<HttpResponse> Answer(
      const HttpRequest& request,
      const std::function<void()>& wake) const override {
    return std::make_unique<CorsResponse>(handler_->Answer(request, wake),
                                          HeadersFor(request));
  }

  HttpPart Refusal(int status, absl::string_view cause) const override {
    return handler_->Refusal(status, cause);
  }

 private:
  bool Allows(const std::string& origin) const {
    return !origin.empty() &&
           std::ranges::any_of(origins_, [&](const std::string& listed) {
             return listed == "*" || listed == origin;
           });
  }

  Headers HeadersFor(const HttpRequest& request) const {
    if (!Allows(request.origin)) return {{"Vary", "Origin"}};
    return {{"Vary", "Origin"},
            {"Access-Control-Allow-Origin", request.origin},
            {"Access-Control-Expose-Headers",
             "X-Request-Id, Request-Id, Retry-After, X-Should-Retry"}};
  }

  HttpPart Preflight(const HttpRequest& request) const {
    if (!Allows(request.origin))
      return Refusal(403, "this origin is not in --allowed-origins");
    HttpPart part = {.headers = {{"Access-Control-Allow-Methods", "GET, POST"},
                                 {"Access-Control-Max-Age", "600"}}};
    // Clients add headers of their own, and * would not cover `authorization`.
    if (const std::string& names = request.access_control_request_headers;
        !names.empty())
      part.headers.emplace_back("Access-Control-Allow-Headers", names);
    return part;
  }

  const std::unique_ptr<HttpHandler> handler_;
  const std::vector<std::string> origins_;
};

// Brings an origin to the form in which browsers send it, if it is one.
bool Normalize(std::string& origin) {
  origin = absl::AsciiStrToLower(
      absl::StripSuffix(absl::StripAsciiWhitespace(origin), "/"));
  if (origin == "*") return true;
  const std::pair<std::string, std::string> parts =
      absl::StrSplit(origin, absl::MaxSplits("://", 1));
  const auto& [scheme, place] = parts;
  if (scheme == "http" || scheme == "https")
    origin = std::string(
        absl::StripSuffix(origin, scheme == "http" ? ":80" : ":443"));
  return !scheme.empty() && !place.empty() &&
         place.find_first_of("/*?#@") == std::string::npos &&
         std::ranges::all_of(origin, absl::ascii_isgraph);
}

}  // namespace

absl::StatusOr<std::unique_ptr<HttpHandler>> WithCors(
    std::unique_ptr<HttpHandler> handler, std::vector<std::string> origins) {
  if (origins.empty()) return handler;
  for (std::string& origin : origins) {
    if (Normalize(origin)) continue;
    return absl::InvalidArgumentError(
        absl::StrCat("--allowed-origins takes the likes of "
                     "https://app.example:8443, or *, not \"",
                     Excerpt(origin), "\""));
  }
  return std::make_unique<CorsHandler>(std::move(handler), std::move(origins));
}

}  // namespace psa::scheduler
