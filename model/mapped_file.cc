#include "model/mapped_file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>

#include "absl/memory/memory.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"

namespace psa {

absl::StatusOr<std::unique_ptr<MappedFile>> MappedFile::Open(
    const std::string& path) {
  // Without O_NONBLOCK, opening a named pipe would wait for a writer.
  const FileDescriptor file(
      open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat status;
  if (!file.valid() || fstat(file.get(), &status) != 0) {
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot open ", path));
  }
  if (!S_ISREG(status.st_mode)) {
    return absl::InvalidArgumentError(
        absl::StrCat(path, " is not a regular file"));
  }
  if (status.st_size == 0) return absl::WrapUnique(new MappedFile({}));
  void* data =
      mmap(nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.get(), 0);
  if (data == MAP_FAILED) {
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot map ", path));
  }
  auto mapped = absl::WrapUnique(new MappedFile(
      absl::string_view(static_cast<const char*>(data), status.st_size)));
  if (absl::StartsWith(mapped->bytes(), "version https://git-lfs")) {
    return absl::InvalidArgumentError(absl::StrCat(
        path, " is only a Git LFS pointer; run git lfs pull to get the file"));
  }
  return mapped;
}

MappedFile::~MappedFile() {
  if (!bytes_.empty()) munmap(const_cast<char*>(bytes_.data()), bytes_.size());
}

void MappedFile::ReleasePages(absl::string_view part) const {
  const uintptr_t offset = reinterpret_cast<uintptr_t>(part.data()) -
                           reinterpret_cast<uintptr_t>(bytes_.data());
  if (offset > bytes_.size() || part.size() > bytes_.size() - offset) return;
  const size_t page = sysconf(_SC_PAGESIZE);
  const size_t begin = (offset + page - 1) / page * page;
  const size_t end = (offset + part.size()) / page * page;
  if (begin < end) {
    madvise(const_cast<char*>(bytes_.data()) + begin, end - begin,
            MADV_DONTNEED);
  }
}

}  // namespace psa
