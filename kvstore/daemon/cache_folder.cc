#include "kvstore/daemon/cache_folder.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <filesystem>
#include <map>
#include <thread>

#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/mapping.h"
#include "base/status_macros.h"

namespace psa::kvstore {
namespace {

constexpr int64_t kMostAutomaticBytes = int64_t{64} << 30;
constexpr char kPrefix[] = "psa-";
constexpr size_t kIdentityBytesInName = 16;
constexpr char kIndex[] = ".index";
constexpr char kBlocks[] = ".blocks";

absl::Status Failure(absl::string_view what, absl::string_view path) {
  const int error = errno;
  return absl::ErrnoToStatus(error, absl::StrCat(what, " ", path));
}

std::string StemOf(const PrefixHash& identity) {
  return kPrefix + absl::BytesToHexString(
                       BytesOf(identity).substr(0, kIdentityBytesInName));
}

bool IsCacheFile(const std::filesystem::path& path) {
  const std::string stem = path.stem();
  const size_t digits_at = std::size(kPrefix) - 1;
  return (path.extension() == kIndex || path.extension() == kBlocks) &&
         absl::StartsWith(stem, kPrefix) &&
         stem.size() == digits_at + 2 * kIdentityBytesInName &&
         stem.find_first_not_of("0123456789abcdef", digits_at) ==
             std::string::npos;
}

}  // namespace

std::string DefaultSpillFolder() {
  const char* const temporary = std::getenv("TMPDIR");
  // Not /tmp, which is often in RAM.
  return temporary != nullptr && *temporary != '\0' ? temporary : "/var/tmp";
}

absl::StatusOr<std::unique_ptr<CacheFolder>> CacheFolder::Open(
    const StoreOptions& options) {
  const bool persistent = !options.cache_dir.empty();
  std::string path = persistent ? options.cache_dir : options.spill_dir;
  if (path.empty()) path = DefaultSpillFolder();
  std::unique_ptr<CacheFolder> folder(new CacheFolder(path));
  int64_t used = 0;
  if (persistent) {
    PSA_RETURN_IF_ERROR(folder->Lock());
    for (const Cache& cache : folder->ListCaches()) used += cache.bytes;
  }
  struct statvfs disk = {};
  if (access(folder->path_.c_str(), W_OK | X_OK) != 0 ||
      statvfs(folder->path_.c_str(), &disk) != 0) {
    return Failure("cannot write to", folder->path_);
  }
  const int64_t room =
      used + static_cast<int64_t>(disk.f_bavail * disk.f_frsize);
  folder->max_bytes_ = options.disk_bytes.value_or(
      std::max(used, std::min(room / 2, kMostAutomaticBytes)));
  return folder;
}

absl::Status CacheFolder::Lock() {
  std::error_code ignored;  // The open reports it.
  if (std::filesystem::create_directories(path_, ignored))
    chmod(path_.c_str(), S_IRWXU);
  lock_ = FileDescriptor(open(path_.c_str(), O_DIRECTORY | O_CLOEXEC));
  if (!lock_.valid()) return Failure("cannot make or open --cache-dir", path_);
  // A server that was just killed may take a moment to let go.
  constexpr int kTries = 100;
  for (int tries = 1; flock(lock_.get(), LOCK_EX | LOCK_NB) != 0; ++tries) {
    if (errno != EWOULDBLOCK) return Failure("cannot lock --cache-dir", path_);
    if (tries == kTries) {
      return absl::FailedPreconditionError(
          absl::StrCat("--cache-dir ", path_, " is in use by another server"));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return absl::OkStatus();
}

std::vector<CacheFolder::Cache> CacheFolder::ListCaches() const {
  std::map<std::string, Cache> by_stem;
  std::error_code error;
  for (std::filesystem::directory_iterator file(path_, error), end;
       !error && file != end; file.increment(error)) {
    struct stat status = {};
    if (!IsCacheFile(file->path()) ||
        lstat(file->path().c_str(), &status) != 0) {
      continue;
    }
    Cache& cache = by_stem[file->path().stem()];
    cache.stem = file->path().stem();
    cache.bytes += status.st_size;
    cache.last_used = std::max<int64_t>(cache.last_used, status.st_mtime);
  }
  std::vector<Cache> caches;
  caches.reserve(by_stem.size());
  for (const auto& [stem, cache] : by_stem) caches.push_back(cache);
  std::ranges::sort(caches, std::greater(), &Cache::last_used);
  return caches;
}

bool CacheFolder::Holds(const PrefixHash& identity) const {
  struct stat status = {};
  return persistent() &&
         fstatat(lock_.get(), (StemOf(identity) + kBlocks).c_str(), &status,
                 AT_SYMLINK_NOFOLLOW) == 0 &&
         status.st_size > 0;
}

absl::StatusOr<CacheFiles> CacheFolder::OpenFiles(const DiskFormat& format) {
  CacheFiles files{.path = path_};
  if (persistent()) {
    const std::string stem = StemOf(format.identity);
    others_ = ListCaches();
    std::erase_if(others_,
                  [&](const Cache& cache) { return cache.stem == stem; });
    files.path = absl::StrCat(path_, "/", stem, kIndex);
    PSA_ASSIGN_OR_RETURN(files.index, OpenNamed(stem + kIndex));
    PSA_ASSIGN_OR_RETURN(files.blocks, OpenNamed(stem + kBlocks));
  } else {
    PSA_ASSIGN_OR_RETURN(files.index, OpenNameless());
    PSA_ASSIGN_OR_RETURN(files.blocks, OpenNameless());
  }
  // The pool is the cache. Through the page cache, blocks would be held twice.
  if (AllowsDirectIo(format.slot_bytes))
    fcntl(files.blocks.get(), F_SETFL, O_DIRECT);
  return files;
}

absl::StatusOr<FileDescriptor> CacheFolder::OpenNamed(
    const std::string& name) const {
  const std::string path = absl::StrCat(path_, "/", name);
  constexpr mode_t kPrivate = S_IRUSR | S_IWUSR;
  FileDescriptor file(openat(lock_.get(), name.c_str(),
                             O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC,
                             kPrivate));
  struct stat status = {};
  if (!file.valid() || fstat(file.get(), &status) != 0)
    return Failure("cannot open", path);
  // Whoever can write the file can change the replies.
  if (!S_ISREG(status.st_mode) || status.st_uid != geteuid()) {
    return absl::PermissionDeniedError(
        absl::StrCat(path, " is not a plain file of this user's"));
  }
  if (fchmod(file.get(), kPrivate) != 0) return Failure("cannot protect", path);
  return file;
}

absl::StatusOr<FileDescriptor> CacheFolder::OpenNameless() const {
  FileDescriptor file(
      open(path_.c_str(), O_RDWR | O_TMPFILE | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (file.valid()) return file;
  // Not every file system has O_TMPFILE.
  std::string name = path_ + "/psa-spill-XXXXXX";
  file = FileDescriptor(mkostemp(name.data(), O_CLOEXEC));
  if (!file.valid()) return Failure("cannot make a file in", path_);
  unlink(name.c_str());
  return file;
}

// What direct I/O must be aligned to depends on the disk, so this tries it.
bool CacheFolder::AllowsDirectIo(int slot_bytes) const {
  const absl::StatusOr<FileDescriptor> file = OpenNameless();
  const absl::StatusOr<Mapping> slots =
      Mapping::Private(2 * int64_t{slot_bytes});
  return file.ok() && slots.ok() &&
         fcntl(file->get(), F_SETFL, O_DIRECT) == 0 &&
         pwrite(file->get(), slots->data() + slot_bytes, slot_bytes,
                slot_bytes) == slot_bytes;
}

void CacheFolder::MakeRoom(int64_t bytes) {
  for (const Cache& cache : others_) bytes += cache.bytes;
  for (; bytes > max_bytes_ && !others_.empty(); others_.pop_back()) {
    const Cache& oldest = others_.back();
    Log(LogLevel::kInfo, absl::StrCat("--cache-size is reached: deleting ",
                                      oldest.stem, ", another model's cache"));
    for (const char* extension : {kIndex, kBlocks})
      unlinkat(lock_.get(), (oldest.stem + extension).c_str(), 0);
    bytes -= oldest.bytes;
  }
}

}  // namespace psa::kvstore
