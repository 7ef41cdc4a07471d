#ifndef PSA_MODEL_HUB_LISTING_H_
#define PSA_MODEL_HUB_LISTING_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/hub/http.h"

namespace psa::model {

struct HubFile {
  // Relative, and never leads out of a folder.
  std::string path;
  int64_t size = 0;
  // In hexadecimal: its SHA-256 if it is a large file, and else git's hash of
  // it. Empty if the hub withholds it.
  std::string oid;
};

// A repository's files at one commit.
struct HubListing {
  std::string commit;
  std::vector<HubFile> files;
};

// Asks for the newest commit of the main branch.
absl::StatusOr<HubListing> ListRepository(HubHttp& http,
                                          const std::string& repo);

// Whether `text` is `digits` digits of lower-case hexadecimal.
bool IsHash(absl::string_view text, size_t digits);

inline constexpr size_t kGitHashDigits = 40;
inline constexpr size_t kSha256Digits = 64;

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_LISTING_H_
