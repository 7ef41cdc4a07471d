#include "scheduler/page/page.h"

#include <string>

#include "absl/strings/strip.h"
#include "scheduler/page/files.h"

namespace psa::scheduler {
namespace {

// Should a document or a reply ever become markup, it could still run no script
// and load nothing. Only the sanitiser may turn a string into markup at all.
constexpr char kPolicy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'; "
    "trusted-types dompurify";

const char* TypeOf(std::string_view name) {
  if (name.ends_with(".html")) return "text/html; charset=utf-8";
  if (name.ends_with(".css")) return "text/css; charset=utf-8";
  if (name.ends_with(".svg")) return "image/svg+xml";
  return "text/javascript; charset=utf-8";
}

}  // namespace

std::optional<HttpPart> PagePart(absl::string_view path) {
  if (path == "/") path = "/static/index.html";
  if (!absl::ConsumePrefix(&path, "/static/")) return std::nullopt;
  for (const auto& [name, content] : PageFiles()) {
    if (name != std::string(path)) continue;
    return HttpPart{.headers = {{"Content-Type", TypeOf(name)},
                                {"Content-Security-Policy", kPolicy},
                                {"X-Content-Type-Options", "nosniff"},
                                {"Referrer-Policy", "no-referrer"},
                                {"Cache-Control", "no-cache"}},
                    .body = std::string(content)};
  }
  return std::nullopt;
}

}  // namespace psa::scheduler
