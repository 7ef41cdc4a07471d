// Secrets that travel as `authorization: Bearer TOKEN`. `what` names one.

#ifndef PSA_BASE_NET_BEARER_H_
#define PSA_BASE_NET_BEARER_H_

#include <algorithm>

#include "absl/status/status.h"
#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/string_view.h"
#include "base/net/secret.h"

namespace psa {

inline constexpr char kApiKey[] = "API key";
inline constexpr char kAdminSecret[] = "admin secret";

// With other bytes a token could never match, and gRPC would abort the client
// that tried to send it.
inline absl::Status CheckBearerToken(absl::string_view what,
                                     absl::string_view token) {
  if (std::ranges::all_of(token, absl::ascii_isgraph)) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(
      "the ", what, " must be ASCII, with no space or line break"));
}

// Checks the value of a request's `authorization` header.
inline absl::Status CheckAuthorization(absl::string_view what,
                                       absl::string_view token,
                                       absl::string_view authorization) {
  constexpr absl::string_view kScheme = "Bearer ";
  if (!absl::StartsWithIgnoreCase(authorization, kScheme)) {
    return absl::UnauthenticatedError(absl::StrCat(
        "this server wants an ", what, ", as `authorization: Bearer KEY`"));
  }
  const absl::string_view offered =
      absl::StripAsciiWhitespace(authorization.substr(kScheme.size()));
  if (SecretsMatch(offered, token)) return absl::OkStatus();
  return absl::UnauthenticatedError(absl::StrCat("the ", what, " is wrong"));
}

}  // namespace psa

#endif  // PSA_BASE_NET_BEARER_H_
