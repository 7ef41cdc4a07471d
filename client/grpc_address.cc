#include "client/grpc_address.h"

#include <curl/curl.h>

#include <memory>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"

namespace psa::client {
namespace {

constexpr long kTimeoutSeconds = 10;  // NOLINT(google-runtime-int)

}  // namespace

absl::StatusOr<std::string> FindGrpcAddress(const std::string& server,
                                            ClientTls& tls) {
  absl::string_view rest = server;
  const bool secure = absl::ConsumePrefix(&rest, "https://");
  if (!secure && !absl::ConsumePrefix(&rest, "http://")) return server;
  tls.requested |= secure;
  const std::string authority(rest.substr(0, rest.find('/')));
  // An IPv6 address has colons of its own, in brackets.
  const size_t colon = authority.find(':', authority.rfind(']') + 1);
  const std::string host = authority.substr(0, colon);
  const std::string port =
      colon == std::string::npos ? "" : authority.substr(colon);

  const std::unique_ptr<CURL, void (*)(CURL*)> curl(curl_easy_init(),
                                                    curl_easy_cleanup);
  // The URL has the name that the certificate must have, and `route` the host.
  const std::unique_ptr<curl_slist, void (*)(curl_slist*)> route(
      curl_slist_append(nullptr, absl::StrCat("::", host, ":").c_str()),
      curl_slist_free_all);
  const std::string url = absl::StrCat(
      secure ? "https://" : "http://",
      tls.server_name.empty() ? host : tls.server_name, port, "/live");
  curl_easy_setopt(curl.get(), CURLOPT_URL, url.c_str());
  curl_easy_setopt(curl.get(), CURLOPT_CONNECT_TO, route.get());
  curl_easy_setopt(curl.get(), CURLOPT_NOBODY, 1L);
  curl_easy_setopt(curl.get(), CURLOPT_NOPROXY, "*");
  curl_easy_setopt(curl.get(), CURLOPT_TIMEOUT, kTimeoutSeconds);
  if (!tls.ca_path.empty())
    curl_easy_setopt(curl.get(), CURLOPT_CAINFO, tls.ca_path.c_str());
  if (const CURLcode code = curl_easy_perform(curl.get()); code != CURLE_OK) {
    return absl::UnavailableError(
        absl::StrCat("cannot reach ", server, ": ", curl_easy_strerror(code)));
  }
  curl_header* header = nullptr;
  int grpc_port = 0;
  if (curl_easy_header(curl.get(), "X-Grpc-Port", 0, CURLH_HEADER, -1,
                       &header) != CURLHE_OK ||
      !absl::SimpleAtoi(header->value, &grpc_port)) {
    return absl::FailedPreconditionError(absl::StrCat(
        server,
        " does not tell its gRPC port; give --server as HOST:PORT, "
        "such as 127.0.0.1:50051"));
  }
  return absl::StrCat(host, ":", grpc_port);
}

}  // namespace psa::client
