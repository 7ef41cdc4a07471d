#include "model/hub/fetch.h"

#include <algorithm>
#include <filesystem>
#include <functional>
#include <optional>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/json_field.h"
#include "base/text/text_file.h"
#include "model/errors.h"
#include "model/gguf/open.h"
#include "model/hub/download.h"
#include "model/hub/file_choice.h"
#include "model/hub/repo_cache.h"
#include "model/huggingface/config.h"
#include "model/huggingface/open.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

// Other faults may only mean that the start is too short to tell.
absl::Status IfUnsupported(const absl::Status& status) {
  return absl::IsUnimplemented(status) ? status : absl::OkStatus();
}

absl::Status CheckStart(bool is_gguf, absl::string_view start) {
  if (is_gguf) return IfUnsupported(CheckGgufStart(start));
  const absl::StatusOr<JsonField> config = JsonField::Parse(start);
  return config.ok() ? IfUnsupported(DescribeFromConfig(*config).status())
                     : absl::OkStatus();
}

// Adds the shards, if the last of the chosen files is their index.
absl::Status AddShards(const RepoCache& cache, const HubListing& listing,
                       FileChoice& choice) {
  if (choice.files.back().path != kShardIndex) return absl::OkStatus();
  PSA_ASSIGN_OR_RETURN(
      const std::string index,
      ReadTextFile(cache.Find(listing.commit, choice.files.back())
                       .value_or(kShardIndex)));
  const auto shards = ReadShardIndex(index);
  if (!shards.ok()) return Locate(kShardIndex, shards.status());
  for (const std::string& shard : *shards) {
    PSA_ASSIGN_OR_RETURN(choice.files.emplace_back(),
                         FindFile(listing.files, shard));
  }
  return absl::OkStatus();
}

std::string PathToOpen(const RepoCache& cache, const HubListing& listing,
                       const FileChoice& choice) {
  const fs::path snapshot = cache.Snapshot(listing.commit);
  return choice.is_gguf ? snapshot / choice.files[0].path : snapshot;
}

std::optional<std::string> FindCached(const RepoCache& cache,
                                      const HubName& name) {
  for (const HubListing& listing : cache.Snapshots()) {
    absl::StatusOr<FileChoice> choice = ChooseFiles(listing.files, name.quant);
    if (choice.ok() && AddShards(cache, listing, *choice).ok())
      return PathToOpen(cache, listing, *choice);
  }
  return std::nullopt;
}

struct Fetcher {
  absl::StatusOr<std::string> Fetch() const {
    PSA_ASSIGN_OR_RETURN(FileChoice choice,
                         ChooseFiles(listing.files, name.quant));
    PSA_RETURN_IF_ERROR(FetchMissing(choice));
    PSA_RETURN_IF_ERROR(AddShards(cache, listing, choice));
    PSA_RETURN_IF_ERROR(FetchMissing(choice));
    PSA_RETURN_IF_ERROR(cache.Publish({listing.commit, choice.files}));
    return PathToOpen(cache, listing, choice);
  }

  absl::Status FetchMissing(const FileChoice& choice) const {
    int64_t total = 0, done = 0;
    for (const HubFile& file : choice.files) total += file.size;
    for (const HubFile& file : choice.files) {
      const std::string stage =
          absl::StrCat("fetching ", file.path, " (", FormatBytes(file.size),
                       ") of ", name.repo);
      Download download = {
          .file = file,
          .url_path = absl::StrCat("/", name.repo, "/resolve/", listing.commit,
                                   "/", HubHttp::EscapePath(file.path)),
          .blob = cache.Blob(file),
          .lock = cache.Lock(file),
          .on_progress = [&](int64_t bytes) {
            options.on_progress(stage,
                                (done + bytes) / std::max<double>(total, 1));
          }};
      if (options.check && &file == choice.files.data())
        download.check_start = std::bind_front(CheckStart, choice.is_gguf);
      if (const absl::Status status = FetchFile(download); !status.ok())
        return Locate(file.path, status);
      done += file.size;
    }
    return absl::OkStatus();
  }

  absl::Status FetchFile(const Download& download) const {
    if (const auto path = cache.Find(listing.commit, download.file)) {
      // Another tool may have fetched config.json alone.
      if (!download.check_start || download.file.path != "config.json")
        return absl::OkStatus();
      PSA_ASSIGN_OR_RETURN(const std::string config, ReadTextFile(*path));
      return download.check_start(config);
    }
    if (download.file.oid.empty()) {
      return absl::PermissionDeniedError(
          "the hub withholds its checksum, as for a gated repository; accept "
          "the terms on the hub, and set HF_TOKEN");
    }
    return DownloadBlob(http, download);
  }

  const HubName& name;
  const FetchOptions& options;
  const RepoCache& cache;
  const HubListing& listing;
  HubHttp& http;
};

}  // namespace

absl::StatusOr<std::string> FetchModel(const HubName& name,
                                       const FetchOptions& options) {
  PSA_ASSIGN_OR_RETURN(const HubSettings settings,
                       HubSettings::FromEnvironment());
  const RepoCache cache(settings.cache, name.repo);
  HubHttp http(settings);
  const absl::StatusOr<HubListing> listing =
      settings.offline ? absl::NotFoundError(absl::StrCat(
                             "HF_HUB_OFFLINE is set, and it is not in ",
                             settings.cache.string()))
                       : ListRepository(http, name.repo);
  absl::StatusOr<std::string> fetched =
      listing.ok() ? Fetcher{name, options, cache, *listing, http}.Fetch()
                   : listing.status();
  if (fetched.ok()) return fetched;

  std::optional<std::string> cached = FindCached(cache, name);
  // A model that is not supported is no failure of the hub.
  if (!cached || absl::IsUnimplemented(fetched.status())) return fetched;
  if (!settings.offline)
    Log(LogLevel::kWarning,
        absl::StrCat("using the cached copy of ", name.repo, ", since ",
                     fetched.status().message()));
  return *std::move(cached);
}

}  // namespace psa::model
