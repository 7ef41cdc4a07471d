#include "base/text/output_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <filesystem>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"
#include "base/net/secret.h"
#include "base/text/text_file.h"

namespace psa {
namespace {

namespace fs = std::filesystem;

absl::Status CannotWrite(const std::string& path) {
  const int error = errno;
  return absl::ErrnoToStatus(error, absl::StrCat("cannot write ", path));
}

bool SameRegularFile(const std::string& a, const std::string& b) {
  std::error_code ignored;
  return fs::is_regular_file(a, ignored) && fs::equivalent(a, b, ignored);
}

// Where the links lead, even if nothing is there yet.
fs::path FollowLinks(const std::string& path) {
  constexpr int kMostLinks = 40;
  std::error_code ignored;
  fs::path place = fs::absolute(path, ignored);
  for (int i = 0; i < kMostLinks && fs::is_symlink(place, ignored); ++i)
    place = place.parent_path() / fs::read_symlink(place, ignored);
  return place;
}

bool WriteAll(const FileDescriptor& file, absl::string_view bytes) {
  while (file.valid() && !bytes.empty()) {
    const ssize_t size =
        TEMP_FAILURE_RETRY(write(file.get(), bytes.data(), bytes.size()));
    if (size < 0) return false;
    bytes.remove_prefix(size);
  }
  return file.valid();
}

absl::Status WriteInPlace(const std::string& path, int how,
                          absl::string_view bytes) {
  const FileDescriptor file(open(path.c_str(), O_WRONLY | O_CLOEXEC | how));
  return WriteAll(file, bytes) ? absl::OkStatus() : CannotWrite(path);
}

}  // namespace

absl::Status CheckOutputFile(const std::string& path,
                             const std::vector<std::string>& inputs) {
  for (const std::string& input : inputs) {
    if (SameRegularFile(path, IsStandardInput(input) ? "/dev/stdin" : input)) {
      return absl::InvalidArgumentError(
          absl::StrCat("cannot write ", path, ": that would replace the input ",
                       input, "; choose another name"));
    }
  }
  std::error_code ignored;
  if (fs::is_directory(path, ignored)) {
    errno = EISDIR;
    return CannotWrite(path);
  }
  const bool writable =
      access(path.c_str(), W_OK) == 0 ||
      (errno == ENOENT &&
       access(FollowLinks(path).parent_path().c_str(), W_OK | X_OK) == 0);
  return writable ? absl::OkStatus() : CannotWrite(path);
}

absl::Status WriteOutputFile(const std::string& path, absl::string_view bytes) {
  struct stat old = {};
  const bool exists = stat(path.c_str(), &old) == 0;
  // Replacing the file behind standard output would lose what was printed.
  if ((exists && !S_ISREG(old.st_mode)) || SameRegularFile(path, "/dev/stdout"))
    return WriteInPlace(path, O_APPEND, bytes);

  const fs::path place = FollowLinks(path);
  const fs::path draft = place.parent_path() / (".psa-" + NewSecret());
  const FileDescriptor file(
      open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666));
  if (!file.valid()) {
    return exists && (errno == EACCES || errno == EROFS)
               ? WriteInPlace(path, O_TRUNC, bytes)
               : CannotWrite(path);
  }
  const absl::Cleanup discard = [&draft] { unlink(draft.c_str()); };
  if (exists) fchmod(file.get(), old.st_mode & ACCESSPERMS);
  if (!WriteAll(file, bytes) || fsync(file.get()) != 0)
    return CannotWrite(path);
  if (rename(draft.c_str(), place.c_str()) == 0) return absl::OkStatus();
  // A file that is mounted by itself, as into a container.
  return errno == EBUSY ? WriteInPlace(path, O_TRUNC, bytes)
                        : CannotWrite(path);
}

}  // namespace psa
