#include "kernels/cuda/stand_in/memory.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "kernels/cuda/stand_in/grid.h"

namespace psa::kernels::stand_in {
namespace {

constexpr size_t kAddressBytes = size_t{1} << 36;
constexpr size_t kGuardBytes = 256;
// A large pool's pages are left untouched.
constexpr size_t kMostPoisonBytes = 4 << 20;

size_t WithGuardInPages(size_t bytes) {
  const size_t page = sysconf(_SC_PAGESIZE);
  return (bytes + kGuardBytes + page - 1) / page * page;
}

}  // namespace

bool Ranges::Hold(const void* start, size_t bytes) const {
  const auto* const first = static_cast<const std::byte*>(start);
  auto range = upper_bound(first);
  if (range == begin()) return false;
  --range;
  return first + bytes <= range->first + range->second;
}

DeviceMemory::DeviceMemory()
    : start_(static_cast<std::byte*>(
          mmap(nullptr, kAddressBytes, PROT_NONE,
               MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0))),
      next_(start_) {
  if (start_ == MAP_FAILED) Die("cannot reserve addresses");
}

void* DeviceMemory::Allocate(size_t bytes) {
  std::byte* const start = next_;
  const size_t extent = WithGuardInPages(bytes);
  next_ += extent;
  if (next_ > start_ + kAddressBytes) Die("out of addresses");
  allocations_[start] = bytes;
  used_ += bytes;
  if (mprotect(start, extent, PROT_READ | PROT_WRITE) != 0) Die("mprotect");
  std::memset(start, 0xff, std::min(bytes, kMostPoisonBytes));
  std::memset(start + bytes, 0xff, kGuardBytes);
  if (mprotect(start, extent, PROT_NONE) != 0) Die("mprotect");
  return start;
}

void DeviceMemory::Free(void* start) {
  const auto found = allocations_.find(static_cast<std::byte*>(start));
  if (found == allocations_.end()) Die("freed what was not allocated");
  const Access access(*this);
  const std::byte* const end = found->first + found->second;
  if (std::count(end, end + kGuardBytes, std::byte{0xff}) != kGuardBytes)
    Die("something wrote past the end of an allocation");
  madvise(start, WithGuardInPages(found->second), MADV_DONTNEED);
  used_ -= found->second;
  allocations_.erase(found);
}

void DeviceMemory::Protect(int protection) const {
  if (mprotect(start_, next_ - start_, protection) != 0) Die("mprotect");
}

DeviceMemory::Access::Access(DeviceMemory& memory) : memory_(memory) {
  if (memory_.accesses_++ == 0) memory_.Protect(PROT_READ | PROT_WRITE);
}

DeviceMemory::Access::~Access() {
  if (--memory_.accesses_ == 0) memory_.Protect(PROT_NONE);
}

}  // namespace psa::kernels::stand_in
