#include "kernels/host_backend.h"

#include <algorithm>
#include <cstring>

#include "absl/strings/str_cat.h"
#include "hwy/aligned_allocator.h"

namespace psa::kernels {

absl::StatusOr<DeviceFloats> HostBackend::Allocate(int64_t floats) {
  hwy::AlignedFreeUniquePtr<float[]> memory =
      hwy::AllocateAligned<float>(floats);
  if (memory == nullptr) {
    return absl::ResourceExhaustedError(
        absl::StrCat("no memory for ", floats, " floats"));
  }
  return DeviceFloats(memory.release(), hwy::AlignedFreer());
}

void HostBackend::Upload(std::span<const float> host, float* device) {
  std::copy(host.begin(), host.end(), device);
}

absl::Status HostBackend::Download(const float* device, std::span<float> host) {
  std::copy_n(device, host.size(), host.begin());
  return absl::OkStatus();
}

void HostBackend::Copy(const void* from, size_t bytes, void* to) {
  std::memcpy(to, from, bytes);
}

void HostBackend::AppendKv(const BlockLayout& layout,
                           std::span<const KvAppend> appends) {
  // One row is less work than handing it to another thread.
  const bool seals = std::ranges::any_of(
      appends, [](const KvAppend& append) { return !append.sealed.empty(); });
  team_.For(appends.size(), seals ? 1 : 32, [&](int begin, int end, int) {
    for (const KvAppend& append : appends.subspan(begin, end - begin)) {
      for (int64_t token = 0; token < append.tokens; ++token) {
        const int position = append.open_rows + token;
        const int row = position % kBlockTokens;
        WriteRow(append.keys + token * append.stride,
                 append.values + token * append.stride, layout.head_size, row,
                 append.open);
        if (row == kBlockTokens - 1) {
          Seal(append.open, layout, append.sealed[position / kBlockTokens]);
        }
      }
    }
  });
}

void HostBackend::Summarize(const BlockLayout& layout,
                            std::span<const SummaryBuild> builds) {
  team_.For(builds.size(), 1, [&](int begin, int end, int) {
    float keys[kBlockTokens * kMaxHeadSize];
    for (const SummaryBuild& build : builds.subspan(begin, end - begin)) {
      ReadKeys(layout.View(build.block), layout.head_size, keys);
      build.kind->build(keys, layout.head_size,
                        reinterpret_cast<Half*>(build.summary));
    }
  });
}

}  // namespace psa::kernels
