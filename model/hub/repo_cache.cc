#include "model/hub/repo_cache.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <functional>
#include <system_error>
#include <tuple>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "base/status_macros.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

bool HasSize(const fs::path& path, int64_t size) {
  std::error_code error;
  return static_cast<int64_t>(fs::file_size(path, error)) == size && !error;
}

// Has `make` create a file beside `path`, which then takes that name in one
// step, since others may be reading.
template <typename Make>
absl::Status Replace(const fs::path& path, Make make) {
  const fs::path draft = absl::StrCat(path.string(), ".", getpid(), ".tmp");
  std::error_code error, ignored;
  fs::create_directories(path.parent_path(), error);
  fs::remove(draft, ignored);
  if (!error) make(draft, error);
  if (!error) fs::rename(draft, path, error);
  if (!error) return absl::OkStatus();
  fs::remove(draft, ignored);
  return absl::ErrnoToStatus(error.value(), "cannot write " + path.string());
}

}  // namespace

RepoCache::RepoCache(const fs::path& cache, const std::string& repo)
    : folder_(cache / ("models--" + absl::StrReplaceAll(repo, {{"/", "--"}}))),
      locks_(cache / ".locks" / folder_.filename()) {}

std::optional<fs::path> RepoCache::Find(const std::string& commit,
                                        const HubFile& file) const {
  for (const fs::path& path : {Snapshot(commit) / file.path, Blob(file)}) {
    if (HasSize(path, file.size)) return path;
  }
  return std::nullopt;
}

std::string RepoCache::MainCommit() const {
  std::string commit(kGitHashDigits, '\0');
  std::ifstream(folder_ / "refs/main").read(commit.data(), kGitHashDigits);
  return commit;
}

std::vector<HubListing> RepoCache::Snapshots() const {
  std::vector<std::tuple<bool, fs::file_time_type, std::string>> commits;
  const std::string main = MainCommit();
  std::error_code error, ignored;
  for (fs::directory_iterator folder(folder_ / "snapshots", error), end;
       !error && folder != end; folder.increment(error)) {
    const std::string commit = folder->path().filename();
    commits.emplace_back(commit == main, folder->last_write_time(ignored),
                         commit);
  }
  std::ranges::sort(commits, std::greater());

  std::vector<HubListing> snapshots;
  for (const auto& [is_main, time, commit] : commits) {
    HubListing& listing = snapshots.emplace_back(commit);
    const fs::path root = Snapshot(commit);
    for (fs::recursive_directory_iterator file(root, error), end;
         !error && file != end; file.increment(error)) {
      if (file->is_regular_file(ignored))
        listing.files.emplace_back(file->path().lexically_relative(root),
                                   file->file_size(ignored));
    }
  }
  return snapshots;
}

absl::Status RepoCache::Publish(const HubListing& listing) const {
  for (const HubFile& file : listing.files) {
    const fs::path link = Snapshot(listing.commit) / file.path;
    if (HasSize(link, file.size)) continue;
    PSA_RETURN_IF_ERROR(
        Replace(link, [&](const fs::path& draft, std::error_code& error) {
          fs::create_symlink(Blob(file).lexically_relative(link.parent_path()),
                             draft, error);
        }));
  }
  if (MainCommit() == listing.commit) return absl::OkStatus();
  return Replace(folder_ / "refs/main",
                 [&](const fs::path& draft, std::error_code& error) {
                   if (!(std::ofstream(draft) << listing.commit).flush())
                     error = {errno, std::generic_category()};
                 });
}

}  // namespace psa::model
