#include "base/mapping.h"

#include <sys/mman.h>

#include <cerrno>

#include "absl/strings/str_cat.h"

namespace psa {

void Mapping::Unmap::operator()(void* address) const { munmap(address, bytes); }

absl::StatusOr<Mapping> Mapping::Map(int64_t bytes, int flags, int fd) {
  const auto failure = [bytes] {
    const int error = errno;
    return absl::ErrnoToStatus(
        error, absl::StrCat("cannot map ", bytes, " bytes of memory"));
  };
  size_t reserved = bytes + kHugePageBytes;
  void* address = mmap(nullptr, reserved, PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (address == MAP_FAILED) return failure();
  Mapping mapping;
  mapping.reservation_ = {address, Unmap{reserved}};
  std::align(kHugePageBytes, bytes, address, reserved);
  if (mmap(address, bytes, PROT_READ | PROT_WRITE,
           flags | MAP_FIXED | MAP_NORESERVE, fd, 0) == MAP_FAILED) {
    return failure();
  }
  mapping.data_ = static_cast<std::byte*>(address);
  mapping.size_ = bytes;
  return mapping;
}

absl::StatusOr<Mapping> Mapping::Private(int64_t bytes) {
  absl::StatusOr<Mapping> mapping = Map(bytes, MAP_PRIVATE | MAP_ANONYMOUS, -1);
  // Only a hint: small pages are slower, not wrong.
  if (mapping.ok()) madvise(mapping->data(), bytes, MADV_HUGEPAGE);
  return mapping;
}

absl::StatusOr<Mapping> Mapping::Shared(int fd, int64_t bytes) {
  return Map(bytes, MAP_SHARED, fd);
}

void Mapping::WillUse(int64_t bytes) {
  // MADV_COLLAPSE, which Linux has since 6.1 and this C library does not name.
  constexpr int kCollapse = 25;
  for (; prepared_ < bytes && prepared_ + kHugePageBytes <= size_;
       prepared_ += kHugePageBytes) {
    // It needs one page to start from. If either call fails, small pages serve.
    madvise(data_ + prepared_, 1, MADV_POPULATE_WRITE);
    madvise(data_ + prepared_, kHugePageBytes, kCollapse);
  }
}

}  // namespace psa
