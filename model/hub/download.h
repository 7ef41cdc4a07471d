#ifndef PSA_MODEL_HUB_DOWNLOAD_H_
#define PSA_MODEL_HUB_DOWNLOAD_H_

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "model/hub/http.h"
#include "model/hub/listing.h"

namespace psa::model {

// A GGUF file's metadata, which is mostly its vocabulary, fits in this.
inline constexpr int64_t kFileStartBytes = 32 << 20;

struct Download {
  HubFile file;
  // After the hub's endpoint.
  std::string url_path;
  std::filesystem::path blob, lock;
  // If set, it sees the first kFileStartBytes, and may refuse the rest.
  std::function<absl::Status(absl::string_view)> check_start;
  // Hears how many of the file's bytes are here.
  std::function<void(int64_t)> on_progress;
};

// Makes the blob, which gets its name only once its hash is right. This goes on
// from what an earlier try left, retries a broken connection, and waits for any
// other process that is fetching the same.
absl::Status DownloadBlob(HubHttp& http, const Download& download);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_DOWNLOAD_H_
