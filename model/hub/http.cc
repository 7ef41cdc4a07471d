#include "model/hub/http.h"

#include <curl/curl.h>

#include <algorithm>
#include <thread>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/version.h"
#include "model/errors.h"

namespace psa::model {
namespace {

constexpr int kOk = 200, kPartialContent = 206;

// libcurl's numbers pass through varargs, and so must have its type.
using CurlNumber = long;  // NOLINT(google-runtime-int)

bool IsTransient(CURLcode code) {
  return code != CURLE_PEER_FAILED_VERIFICATION &&
         code != CURLE_SSL_CACERT_BADFILE && code != CURLE_TOO_MANY_REDIRECTS &&
         code != CURLE_UNSUPPORTED_PROTOCOL && code != CURLE_URL_MALFORMAT;
}

}  // namespace

struct HubHttp::Transfer {
  static size_t Receive(char* data, size_t /*one*/, size_t size, void* self) {
    Transfer& transfer = *static_cast<Transfer*>(self);
    transfer.status = transfer.Take({data, size});
    return transfer.status.ok() ? size : 0;
  }

  absl::Status Take(absl::string_view bytes) {
    if (!begun) {
      begun = true;
      PSA_RETURN_IF_ERROR(http.Refusal());
      if (http.ResponseCode() == kPartialContent) {
        if (!absl::StartsWith(http.Header("Content-Range"),
                              absl::StrCat("bytes ", unwanted, "-")))
          return absl::DataLossError("the hub sent the wrong part of the file");
        unwanted = 0;
      }
    }
    const int64_t skipped = std::min<int64_t>(unwanted, bytes.size());
    unwanted -= skipped;
    return sink(bytes.substr(skipped));
  }

  const HubHttp& http;
  const Sink& sink;
  int64_t unwanted;
  bool begun = false;
  absl::Status status;
};

HubHttp::HubHttp(const HubSettings& settings)
    : settings_(settings), curl_(curl_easy_init(), curl_easy_cleanup) {}

absl::StatusOr<HubHttp::Page> HubHttp::GetPage(const std::string& path) {
  constexpr size_t kMaxPageBytes = 16 << 20;
  Page page;
  const Sink sink = [&](absl::string_view bytes) {
    page.body.append(bytes.data(), bytes.size());
    return page.body.size() <= kMaxPageBytes
               ? absl::OkStatus()
               : Malformed("the hub's answer has over 16 MiB");
  };
  absl::Status status = Get(path, settings_.api_timeout, 0, sink);
  // It tries again only if the hub says when, since a cached copy may serve.
  if (absl::IsUnavailable(status) && RetryAfter().count() > 0) {
    std::this_thread::sleep_for(RetryAfter());
    page.body.clear();
    status = Get(path, settings_.api_timeout, 0, sink);
  }
  PSA_RETURN_IF_ERROR(status);
  // Only the query is taken, since a mirror may link to the hub behind it.
  const std::string links = Header("Link");
  for (const absl::string_view link : absl::StrSplit(links, '<')) {
    const size_t query = link.find('?'), end = link.find('>');
    if (query < end && absl::StrContains(link, "rel=\"next\""))
      page.next = std::string(link.substr(query, end - query));
  }
  return page;
}

absl::Status HubHttp::GetFile(const std::string& path, int64_t offset,
                              const Sink& sink) {
  return Get(path, settings_.download_timeout, offset, sink);
}

std::chrono::seconds HubHttp::RetryAfter() const {
  curl_off_t seconds = 0;
  curl_easy_getinfo(curl_.get(), CURLINFO_RETRY_AFTER, &seconds);
  return std::chrono::seconds(std::clamp<curl_off_t>(seconds, 0, 60));
}

std::string HubHttp::EscapePath(absl::string_view path) {
  std::string escaped;
  for (const char c : path) {
    if (absl::ascii_isalnum(c) || absl::StrContains("/-._", c)) {
      escaped += c;
    } else {
      absl::StrAppendFormat(&escaped, "%%%02X", static_cast<unsigned char>(c));
    }
  }
  return escaped;
}

absl::Status HubHttp::Get(const std::string& path, int timeout, int64_t offset,
                          const Sink& sink) {
  CURL* const curl = curl_.get();
  if (curl == nullptr) return absl::InternalError("libcurl did not start");
  curl_easy_reset(curl);
  const auto set_text = [curl](CURLoption option, const std::string& text) {
    if (!text.empty()) curl_easy_setopt(curl, option, text.c_str());
  };
  const auto set_number = [curl](CURLoption option, CurlNumber number) {
    curl_easy_setopt(curl, option, number);
  };
  set_text(CURLOPT_URL, settings_.endpoint + path);
  set_text(CURLOPT_USERAGENT, absl::StrCat("psa/", kVersion));
  set_text(CURLOPT_CAINFO, settings_.authorities_file);
  set_text(CURLOPT_REDIR_PROTOCOLS_STR,
           settings_.endpoint.starts_with("https") ? "https" : "http,https");
  set_text(CURLOPT_XOAUTH2_BEARER, settings_.token);
  if (!settings_.token.empty()) set_number(CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
  if (offset > 0) set_text(CURLOPT_RANGE, absl::StrCat(offset, "-"));
  set_number(CURLOPT_FOLLOWLOCATION, 1);
  set_number(CURLOPT_MAXREDIRS, 10);
  set_number(CURLOPT_CONNECTTIMEOUT, timeout);
  set_number(CURLOPT_LOW_SPEED_TIME, timeout);
  set_number(CURLOPT_LOW_SPEED_LIMIT, 1);
  set_number(CURLOPT_BUFFERSIZE, 512 << 10);
  char detail[CURL_ERROR_SIZE] = {};
  Transfer transfer = {*this, sink, offset};
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, detail);
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, Transfer::Receive);
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer);

  const CURLcode code = curl_easy_perform(curl);
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, nullptr);
  PSA_RETURN_IF_ERROR(transfer.status);
  if (code == CURLE_OK) return Refusal();
  return {IsTransient(code) ? absl::StatusCode::kUnavailable
                            : absl::StatusCode::kFailedPrecondition,
          absl::StrCat("a request to the hub failed: ",
                       detail[0] != '\0' ? detail : curl_easy_strerror(code))};
}

int64_t HubHttp::ResponseCode() const {
  CurlNumber code = 0;
  curl_easy_getinfo(curl_.get(), CURLINFO_RESPONSE_CODE, &code);
  return code;
}

std::string HubHttp::Header(const char* name) const {
  constexpr int kLastRequest = -1;
  curl_header* header = nullptr;
  return curl_easy_header(curl_.get(), name, 0, CURLH_HEADER, kLastRequest,
                          &header) == CURLHE_OK
             ? header->value
             : "";
}

absl::Status HubHttp::Refusal() const {
  const int64_t code = ResponseCode();
  if (code == kOk || code == kPartialContent) return absl::OkStatus();
  const std::string cause = Header("X-Error-Code");
  const absl::string_view token = settings_.token.empty()
                                      ? "set HF_TOKEN"
                                      : "check that HF_TOKEN has access";
  if (cause == "GatedRepo")
    return absl::PermissionDeniedError(absl::StrCat(
        "the repository is gated; accept its terms on the hub, and ", token));
  // To a stranger, the hub does not tell a missing repository from a private
  // one.
  if (cause == "RepoNotFound" || code == 401)
    return absl::NotFoundError(absl::StrCat(
        "the hub has no such repository; if it is private, ", token));
  const std::string answer =
      absl::StrCat("the hub answered with status ", code,
                   cause.empty() ? "" : ", " + Quoted(cause));
  return code == 408 || code == 429 || code >= 500
             ? absl::UnavailableError(answer)
             : absl::FailedPreconditionError(answer);
}

}  // namespace psa::model
