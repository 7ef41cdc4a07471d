#include "model/hub/settings.h"

#include <algorithm>
#include <cstdlib>
#include <system_error>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/text_file.h"
#include "model/errors.h"

namespace psa::model {
namespace {

std::string PathIn(const char* variable, const std::string& fallback) {
  return ExpandHome(Variable(variable, fallback));
}

int SecondsIn(const char* variable) {
  double seconds = 0;
  if (!absl::SimpleAtod(Variable(variable), &seconds) || !(seconds > 0))
    return 10;
  return static_cast<int>(std::clamp(seconds, 1.0, 86400.0));
}

absl::StatusOr<std::string> ReadToken(const std::string& path) {
  std::string token = Variable("HF_TOKEN", Variable("HUGGING_FACE_HUB_TOKEN"));
  const std::string source = token.empty() ? path : "HF_TOKEN";
  if (std::error_code ignored;
      token.empty() && std::filesystem::exists(path, ignored)) {
    PSA_ASSIGN_OR_RETURN(token, ReadTextFile(path));
  }
  absl::StripAsciiWhitespace(&token);
  if (!std::ranges::all_of(token, absl::ascii_isgraph))
    return Malformed(source, " must hold only a token, in visible ASCII");
  return token;
}

}  // namespace

std::string CacheHome() { return PathIn("XDG_CACHE_HOME", "~/.cache"); }

absl::StatusOr<HubSettings> HubSettings::FromEnvironment() {
  const std::string home = PathIn("HF_HOME", CacheHome() + "/huggingface");
  const std::string offline = absl::AsciiStrToLower(
      Variable("HF_HUB_OFFLINE", Variable("TRANSFORMERS_OFFLINE")));
  HubSettings settings = {
      .endpoint = std::string(absl::StripSuffix(
          Variable("HF_ENDPOINT", "https://huggingface.co"), "/")),
      .cache = PathIn("HF_HUB_CACHE",
                      Variable("HUGGINGFACE_HUB_CACHE", home + "/hub")),
      .offline = offline == "1" || offline == "true" || offline == "yes" ||
                 offline == "on",
      .api_timeout = SecondsIn("HF_HUB_ETAG_TIMEOUT"),
      .download_timeout = SecondsIn("HF_HUB_DOWNLOAD_TIMEOUT"),
      .authorities_file = Variable("SSL_CERT_FILE")};
  if (!settings.endpoint.starts_with("https://") &&
      !settings.endpoint.starts_with("http://"))
    return Malformed("HF_ENDPOINT must begin with https:// or http://");
  if (!settings.offline) {
    PSA_ASSIGN_OR_RETURN(settings.token,
                         ReadToken(PathIn("HF_TOKEN_PATH", home + "/token")));
  }
  return settings;
}

}  // namespace psa::model
