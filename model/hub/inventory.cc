#include "model/hub/inventory.h"

#include <algorithm>
#include <map>
#include <set>
#include <system_error>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/strip.h"
#include "model/gguf/open.h"
#include "model/hub/repo_cache.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

std::optional<std::string> RepoOfFolder(const std::string& folder) {
  absl::string_view name = folder;
  if (!absl::ConsumePrefix(&name, "models--")) return std::nullopt;
  return absl::StrReplaceAll(name, {{"--", "/"}});
}

// A GGUF file's path without its extension and the number of its part.
std::string StemOf(const std::string& path) {
  constexpr absl::string_view kExtension = ".gguf", kOf = "-of-00000.gguf";
  const size_t part = GgufPartSuffix(0, 1).size();
  const bool is_part = path.size() > part &&
                       path.compare(path.size() - kOf.size(), 4, "-of-") == 0;
  return path.substr(0, path.size() - (is_part ? part : kExtension.size()));
}

std::string LastWordOf(const std::string& stem) {
  return stem.substr(stem.find_last_of("-./") + 1);
}

// A repository's files in all its snapshots, by the stem of their GGUF model.
// The other files are under an empty stem.
using Groups = std::map<std::string, std::vector<fs::path>>;

Groups GroupFiles(const RepoCache& repo) {
  Groups groups;
  for (const HubListing& snapshot : repo.Snapshots()) {
    for (const HubFile& file : snapshot.files) {
      groups[file.path.ends_with(".gguf") ? StemOf(file.path) : ""].push_back(
          repo.Snapshot(snapshot.commit) / file.path);
    }
  }
  return groups;
}

fs::path RealPath(const fs::path& path) {
  std::error_code ignored;
  return fs::weakly_canonical(path, ignored);
}

// A group's links, with the blobs in `folder` that no other group links to.
StoredModel Describe(const Groups& groups, const std::string& stem,
                     const fs::path& folder) {
  std::set<fs::path> blobs;
  for (const fs::path& link : groups.at(stem)) blobs.insert(RealPath(link));
  for (const auto& [other, links] : groups) {
    if (other == stem) continue;
    for (const fs::path& link : links) blobs.erase(RealPath(link));
  }
  StoredModel model = {.parts = groups.at(stem)};
  const fs::path own_blobs = RealPath(folder / "blobs");
  for (const fs::path& blob : blobs) {
    std::error_code error;
    const uintmax_t bytes = fs::file_size(blob, error);
    if (!error) model.bytes += static_cast<int64_t>(bytes);
    if (blob.parent_path() == own_blobs) model.parts.push_back(blob);
  }
  return model;
}

void AddModels(const fs::path& folder, const std::string& repo,
               std::vector<StoredModel>& models) {
  Groups groups = GroupFiles(RepoCache(folder.parent_path(), repo));
  const auto is_weights = [](const fs::path& path) {
    return path.extension() == ".safetensors" || path.extension() == ".bin";
  };
  // Beside GGUF files, small files are no model of their own.
  if (std::ranges::none_of(groups[""], is_weights) && groups.size() > 1)
    groups.erase("");
  for (const auto& [stem, links] : groups) {
    StoredModel& model = models.emplace_back(Describe(groups, stem, folder));
    const std::string word = LastWordOf(stem);
    const auto has_word = [&](const auto& group) {
      return LastWordOf(group.first) == word;
    };
    const bool word_is_unique = std::ranges::count_if(groups, has_word) == 1;
    model.name = stem.empty()
                     ? repo
                     : absl::StrCat(repo, ":", word_is_unique ? word : stem);
    model.path = stem.empty() ? folder : std::ranges::min(links);
    if (groups.size() > 1) continue;
    // With the last model go the repository's unfinished downloads.
    model.parts = {folder};
    model.bytes = FolderBytes(folder);
  }
}

}  // namespace

std::vector<StoredModel> ListFetchedModels(const fs::path& cache) {
  std::vector<StoredModel> models;
  std::error_code error;
  for (fs::directory_iterator folder(cache, error), end;
       !error && folder != end; folder.increment(error)) {
    if (const auto repo = RepoOfFolder(folder->path().filename()))
      AddModels(folder->path(), *repo, models);
  }
  return models;
}

std::optional<std::string> RepoOfPath(const fs::path& cache,
                                      const fs::path& path) {
  const fs::path relative = path.lexically_relative(RealPath(cache));
  return relative.empty() ? std::nullopt : RepoOfFolder(*relative.begin());
}

int64_t FolderBytes(const fs::path& folder) {
  int64_t bytes = 0;
  std::error_code error, ignored;
  for (fs::recursive_directory_iterator file(folder, error), end;
       !error && file != end; file.increment(error)) {
    if (fs::is_regular_file(file->symlink_status(ignored)))
      bytes += static_cast<int64_t>(file->file_size(ignored));
  }
  return bytes;
}

}  // namespace psa::model
