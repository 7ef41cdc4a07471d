#ifndef PSA_MODEL_HUB_HTTP_H_
#define PSA_MODEL_HUB_HTTP_H_

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/hub/settings.h"

namespace psa::model {

// GET requests to the hub, through libcurl. They follow redirects, but the
// token goes only to the hub's own host and port. An error is Unavailable if
// trying again may help.
class HubHttp {
 public:
  // `settings` must outlive this object.
  explicit HubHttp(const HubSettings& settings);

  struct Page {
    std::string body;
    // The query that gives the next page, with its "?"; else empty.
    std::string next;
  };
  // `path` follows the endpoint.
  absl::StatusOr<Page> GetPage(const std::string& path);

  // Hands on the body from byte `offset`, whether or not the server can skip.
  using Sink = std::function<absl::Status(absl::string_view)>;
  absl::Status GetFile(const std::string& path, int64_t offset,
                       const Sink& sink);

  // How long the last answer asked us to wait, up to a minute; 0 if it did not.
  std::chrono::seconds RetryAfter() const;

  // Escapes all but the slashes.
  static std::string EscapePath(absl::string_view path);

 private:
  struct Transfer;

  absl::Status Get(const std::string& path, int timeout, int64_t offset,
                   const Sink& sink);
  int64_t ResponseCode() const;
  std::string Header(const char* name) const;
  absl::Status Refusal() const;

  const HubSettings& settings_;
  const std::unique_ptr<void, void (*)(void*)> curl_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_HTTP_H_
