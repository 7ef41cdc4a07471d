#include "cli/output/welcome.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/strip.h"
#include "base/log.h"
#include "base/system.h"

namespace psa::cli {
namespace {

std::string BaseUrl(const StartedServer& server) {
  absl::string_view rest = server.address;
  // Nobody can call "every address".
  const bool everywhere = absl::ConsumePrefix(&rest, "0.0.0.0:") ||
                          absl::ConsumePrefix(&rest, "[::]:");
  return absl::StrCat(server.has_tls ? "https://" : "http://",
                      everywhere ? "localhost:" : "", rest);
}

std::string CurlLine(const StartedServer& server) {
  return absl::StrCat(
      "curl '", BaseUrl(server), "/v1", server.has_chat_template ? "/chat" : "",
      "/completions' -H 'Content-Type: application/json'",
      server.has_api_key ? R"( -H "Authorization: Bearer $PSA_API_KEY")" : "",
      server.has_chat_template
          ? R"( -d '{"messages": [{"role": "user", "content": "Hello!"}], "max_tokens": 256}')"
          : R"( -d '{"prompt": "Once upon a time", "max_tokens": 32}')");
}

}  // namespace

std::string Welcome(const StartedServer& server) {
  uint32_t context = 0;
  int64_t pool_bytes = 0;
  std::string device;
  for (const v1::WorkerStatus& worker : server.status.workers()) {
    context = std::max(context, worker.max_context());
    pool_bytes += static_cast<int64_t>(worker.pool_bytes());
    device = worker.device();
  }
  const int workers = server.status.workers_size();
  return absl::StrFormat(
      "\n"
      "%s"
      "  URL      %s/v1\n"
      "  model    %s, on %s%s\n"
      "  context  %d tokens\n"
      "  memory   %s of weights, and up to %s of KV cache (--pool-size)\n"
      "\n"
      "  %s\n"
      "\n",
      server.has_page ? absl::StrCat("  page     ", BaseUrl(server), "/\n")
                      : "",
      BaseUrl(server), Printable(server.status.model()),
      workers > 1 ? absl::StrCat(workers, " x ") : "", Printable(device),
      context, FormatBytes(server.model_bytes * workers),
      FormatBytes(pool_bytes), CurlLine(server));
}

}  // namespace psa::cli
