// The models that lie in this user's caches.

#ifndef PSA_MODEL_HUB_INVENTORY_H_
#define PSA_MODEL_HUB_INVENTORY_H_

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace psa::model {

struct StoredModel {
  std::string name;
  std::filesystem::path path;
  int64_t bytes = 0;
  // The files and folders to delete, to be rid of it and of no other model.
  std::vector<std::filesystem::path> parts;
};

// What is in the hub's `cache`, whoever fetched it. Each GGUF model is one, as
// OWNER/REPO:QUANT, and the rest of a repository is one, as OWNER/REPO.
std::vector<StoredModel> ListFetchedModels(const std::filesystem::path& cache);

// OWNER/REPO, if `path` lies in a repository's folder of the cache.
std::optional<std::string> RepoOfPath(const std::filesystem::path& cache,
                                      const std::filesystem::path& path);

// The size of the files below a folder. Links do not count.
int64_t FolderBytes(const std::filesystem::path& folder);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_INVENTORY_H_
