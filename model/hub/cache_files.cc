#include "model/hub/cache_files.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"

namespace psa::model {

namespace fs = std::filesystem;

absl::Status FileError(absl::string_view verb, const fs::path& path) {
  return absl::FailedPreconditionError(
      absl::StrCat("cannot ", verb, " ", path.string(), ": ",
                   std::generic_category().message(errno)));
}

absl::StatusOr<FileDescriptor> OpenToAppend(const fs::path& path) {
  std::error_code error;
  fs::create_directories(path.parent_path(), error);
  FileDescriptor file(
      open(path.c_str(), O_RDWR | O_CREAT | O_APPEND | O_CLOEXEC, 0666));
  if (file.valid()) return file;
  if (error) errno = error.value();
  return FileError("create", path);
}

absl::Status Append(const FileDescriptor& file, const fs::path& path,
                    absl::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count =
        TEMP_FAILURE_RETRY(write(file.get(), bytes.data(), bytes.size()));
    if (count < 0) return FileError("write", path);
    bytes.remove_prefix(count);
  }
  return absl::OkStatus();
}

absl::Status CheckRoom(const fs::path& path, int64_t bytes,
                       absl::string_view variable) {
  std::error_code error;
  const fs::space_info space = fs::space(path, error);
  if (error || space.available >= static_cast<uint64_t>(bytes))
    return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "it needs ", FormatBytes(bytes), " in ", path.parent_path().string(),
      ", where ", FormatBytes(space.available), " are free; ", variable,
      " names another place"));
}

absl::StatusOr<FileDescriptor> TakeLock(const fs::path& path,
                                        absl::string_view doing) {
  for (;;) {
    PSA_ASSIGN_OR_RETURN(FileDescriptor lock, OpenToAppend(path));
    if (flock(lock.get(), LOCK_EX | LOCK_NB) != 0) {
      if (errno == ENOSYS || errno == ENOLCK || errno == EOPNOTSUPP) {
        Log(LogLevel::kWarning,
            absl::StrCat("the cache's file system has no locks, so no other "
                         "process should be ",
                         doing));
        return lock;
      }
      if (errno != EWOULDBLOCK) return FileError("lock", path);
      Log(LogLevel::kWarning,
          absl::StrCat("waiting for another process that is ", doing));
      if (TEMP_FAILURE_RETRY(flock(lock.get(), LOCK_EX)) != 0)
        return FileError("lock", path);
    }
    // Python's filelock deletes the file as it lets go.
    if (struct stat info; fstat(lock.get(), &info) != 0 || info.st_nlink > 0)
      return lock;
  }
}

}  // namespace psa::model
