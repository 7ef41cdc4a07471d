#ifndef PSA_MODEL_HUB_REPO_CACHE_H_
#define PSA_MODEL_HUB_REPO_CACHE_H_

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/hub/listing.h"

namespace psa::model {

// One repository's part of the cache that huggingface_hub, llama.cpp and others
// share:
//
//   models--OWNER--REPO/blobs/OID
//   models--OWNER--REPO/snapshots/COMMIT/PATH, a relative link to a blob
//   models--OWNER--REPO/refs/main, which holds a commit
//   .locks/models--OWNER--REPO/OID.lock
class RepoCache {
 public:
  RepoCache(const std::filesystem::path& cache, const std::string& repo);

  std::filesystem::path Snapshot(const std::string& commit) const {
    return folder_ / "snapshots" / commit;
  }
  std::filesystem::path Blob(const HubFile& file) const {
    return folder_ / "blobs" / file.oid;
  }
  std::filesystem::path Lock(const HubFile& file) const {
    return locks_ / (file.oid + ".lock");
  }

  // Where the whole file can be read, if anywhere.
  std::optional<std::filesystem::path> Find(const std::string& commit,
                                            const HubFile& file) const;

  // What is here, without the files' hashes: the main branch's snapshot, and
  // then the others, the newest first.
  std::vector<HubListing> Snapshots() const;

  // Links the files, which Find must find, and makes their commit the main
  // branch's. It writes nothing if that is so already.
  absl::Status Publish(const HubListing& listing) const;

 private:
  std::string MainCommit() const;

  std::filesystem::path folder_, locks_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_REPO_CACHE_H_
