#include "kernels/host/host_backend.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "absl/strings/str_cat.h"
#include "hwy/aligned_allocator.h"
#include "kernels/quick_math.h"

namespace psa::kernels {

absl::StatusOr<DeviceArray<void>> HostBackend::AllocateBytes(int64_t bytes) {
  auto memory = hwy::AllocateAligned<uint8_t>(bytes);
  if (memory == nullptr) {
    return absl::ResourceExhaustedError(
        absl::StrCat("no memory for ", bytes, " bytes"));
  }
  return DeviceArray<void>(memory.release(), [](void* data) {
    hwy::AlignedFreer()(static_cast<uint8_t*>(data));
  });
}

void HostBackend::Copy(const void* from, size_t bytes, void* to) {
  if (bytes > 0) std::memcpy(to, from, bytes);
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
    for (const SummaryBuild& build : builds.subspan(begin, end - begin))
      build.kind->Write(build.block, layout.head_size, build.summary);
  });
}

void HostBackend::Hadamard(const Rows& rows) {
  ForEachRow(rows, [&rows](int row) {
    for (int first = 0; first < rows.width; first += kHadamardSize) {
      float* const run = rows.row(row) + first;
      float x[kHadamardSize], next[kHadamardSize];
      std::copy_n(run, kHadamardSize, x);
#pragma clang loop unroll(full)
      for (int apart = 1; apart < kHadamardSize; apart *= 2) {
#pragma clang loop unroll(full)
        for (int i = 0; i < kHadamardSize; ++i)
          next[i] = x[i ^ apart] + ((i & apart) == 0 ? x[i] : -x[i]);
        std::ranges::copy(next, x);
      }
      for (int i = 0; i < kHadamardSize; ++i) run[i] = x[i] * kHadamardScale;
    }
  });
}

void HostBackend::PropagateNan(std::span<const Rows> inputs,
                               const Rows& output) {
  ForEachRow(output, [&](int row) {
    int damaged = 0;
    for (const Rows& input : inputs) {
      for (const float value : std::span(input.row(row), input.width))
        damaged |= !std::isfinite(value);
    }
    if (damaged != 0) output.row(row)[0] = NAN;
  });
}

void HostBackend::GatherRows(const Rows& input,
                             std::span<const int32_t> indices,
                             const Rows& output) {
  ForEachRow(output, [&](int row) {
    std::copy_n(input.row(indices[row]), output.width, output.row(row));
  });
}

void HostBackend::CombineRows(const Rows& input,
                              std::span<const int32_t> indices,
                              std::span<const float> weights,
                              const Rows& output) {
  const int terms = std::ssize(indices) / output.count, width = output.width;
  ForEachRow(output, [&](int row) {
    float* const sum = output.row(row);
    std::fill_n(sum, width, 0);
    for (int term = row * terms; term < (row + 1) * terms; ++term) {
      const float* const from = input.row(indices[term]);
      const float weight = weights[term];
      for (int i = 0; i < width; ++i) sum[i] += weight * from[i];
    }
  });
}

void HostBackend::Scale(const Rows& rows, float factor) {
  ForEachRow(rows, [&rows, factor](int row) {
    for (float& value : std::span(rows.row(row), rows.width)) value *= factor;
  });
}

void HostBackend::SigmoidGate(const Rows& gate, const Rows& values) {
  ForEachRow(values, [&](int row) {
    const float* next = gate.row(row);
    for (float& value : std::span(values.row(row), values.width))
      value *= QuickSigmoid(*next++);
  });
}

void HostBackend::ClampedGate(const Rows& gate, const Rows& up, float alpha,
                              float limit) {
  ForEachRow(gate, [&gate, &up, alpha, limit](int row) {
    const float* next = up.row(row);
    for (float& value : std::span(gate.row(row), gate.width)) {
      const float capped = std::min(value, limit);
      value = capped * QuickSigmoid(alpha * capped) *
              (std::clamp(*next++, -limit, limit) + 1);
    }
  });
}

void HostBackend::PartialRope(const Rows& heads, int head_size,
                              const Rows& cos_sin) {
  const int pairs = cos_sin.width / 4;
  ForEachRow(heads, [&](int row) {
    const float* const cosines = cos_sin.row(row);
    // Those of each pair's second channel, which are not negated.
    const float* const sines = cosines + 3 * pairs;
    for (int first = 0; first < heads.width; first += head_size) {
      float* const head = heads.row(row) + first;
      for (int i = 0; i < pairs; ++i) {
        const float x = head[i], y = head[pairs + i];
        head[i] = x * cosines[i] - y * sines[i];
        head[pairs + i] = y * cosines[i] + x * sines[i];
      }
    }
  });
}

}  // namespace psa::kernels
