#include "model/mapped_file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <tuple>
#include <utility>

#include "absl/memory/memory.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "model/errors.h"

namespace psa::model {

absl::StatusOr<std::unique_ptr<MappedFile>> MappedFile::Open(
    const std::string& path) {
  auto mapped = absl::WrapUnique(new MappedFile);
  mapped->path_ = path;
  // Without O_NONBLOCK, opening a named pipe would wait for a writer.
  const FileDescriptor& file = mapped->file_ =
      FileDescriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat& status = mapped->opened_as_;
  if (!file.valid() || fstat(file.get(), &status) != 0) {
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot open ", path));
  }
  if (!S_ISREG(status.st_mode)) {
    return absl::InvalidArgumentError(
        absl::StrCat(path, " is not a regular file"));
  }
  if (status.st_size == 0) return mapped;
  void* data =
      mmap(nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.get(), 0);
  if (data == MAP_FAILED) {
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot map ", path));
  }
  mapped->bytes_ =
      absl::string_view(static_cast<const char*>(data), status.st_size);
  if (absl::StartsWith(mapped->bytes(), "version https://git-lfs")) {
    return absl::InvalidArgumentError(absl::StrCat(
        path, " is only a Git LFS pointer; run git lfs pull to get the file"));
  }
  return mapped;
}

MappedFile::~MappedFile() {
  if (!bytes_.empty()) munmap(const_cast<char*>(bytes_.data()), bytes_.size());
}

bool MappedFile::Holds(absl::string_view part) const {
  const uintptr_t offset = reinterpret_cast<uintptr_t>(part.data()) -
                           reinterpret_cast<uintptr_t>(bytes_.data());
  return offset <= bytes_.size() && part.size() <= bytes_.size() - offset;
}

absl::Status MappedFile::CheckUnchanged() const {
  // Not the time of change, which a rename or a new link moves too.
  const auto version = [](const struct stat& file) {
    return std::tuple(file.st_dev, file.st_ino, file.st_size,
                      file.st_mtim.tv_sec, file.st_mtim.tv_nsec);
  };
  struct stat now = {};
  if (stat(path_.c_str(), &now) != 0 && fstat(file_.get(), &now) != 0)
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot read ", path_));
  return version(now) == version(opened_as_) ? absl::OkStatus()
                                             : Changed(path_);
}

absl::Status MappedFile::Read(absl::string_view part, std::byte* to) const {
  const ssize_t size = TEMP_FAILURE_RETRY(
      pread(file_.get(), to, part.size(), part.data() - bytes_.data()));
  if (size < 0)
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot read ", path_));
  return std::cmp_equal(size, part.size()) ? absl::OkStatus() : Changed(path_);
}

void MappedFile::ReleasePages(absl::string_view part) const {
  if (part.empty() || !Holds(part)) return;
  // Reading one page maps its neighbours too, and so brings back the end of
  // what was released before. This is the farthest that they reach.
  constexpr size_t kReach = 2 << 20;
  const size_t offset = part.data() - bytes_.data();
  const size_t begin = (std::max(offset, kReach) - kReach) / kReach * kReach;
  const size_t end = offset + part.size();
  madvise(const_cast<char*>(bytes_.data()) + begin, end - begin, MADV_DONTNEED);
}

}  // namespace psa::model
