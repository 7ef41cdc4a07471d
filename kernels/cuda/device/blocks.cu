// Each kernel has a thread for each channel. A product goes through __fmul_rn
// where fusing it with a sum would round otherwise than the host does.

#include "kernels/cuda/device/blocks.h"
#include "kernels/cuda/device/k6v4_parts.h"
#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/cuda/device/row_ops_parts.h"

namespace psa::kernels::cuda {
namespace {

// The block's rows follow it in shared memory.
struct BlockShared {
  static int BytesFor(const BlockLayout& layout) {
    return sizeof(BlockShared) +
           kBlockTokens * (layout.head_size + 1) * sizeof(float);
  }
  // Padded, so that a thread for each token meets no bank conflict either.
  __device__ __forceinline__ float* row(int index) {
    return reinterpret_cast<float*>(this + 1) + index * (Threads() + 1);
  }

  float by_channel[kMaxHeadSize];
  float by_token[kBlockTokens];
};

struct Range {
  float least;
  float greatest;
};

__device__ __forceinline__ Range ChannelRange(BlockShared& shared) {
  Range range = {shared.row(0)[Thread()], shared.row(0)[Thread()]};
  for (int row = 1; row < kBlockTokens; ++row) {
    const float key = shared.row(row)[Thread()];
    range.least = key < range.least ? key : range.least;
    range.greatest = key > range.greatest ? key : range.greatest;
  }
  return range;
}

__device__ __forceinline__ Half StepFor(float reach) {
  return ToHalf(reach / 127) + 1;
}

__device__ __forceinline__ int8_t NearestCode(float value, float per_step) {
  return static_cast<int>(__fmul_rn(value, per_step) + 128.5f) - 128;
}

// This thread's channel of a row of the keys or of the values.
__device__ __forceinline__ Half RowOf(const NewRows& block, bool values,
                                      int row) {
  if (row < block.first_row) {
    const std::byte* const open = values ? block.open.values : block.open.keys;
    return reinterpret_cast<const Half*>(open)[row * Threads() + Thread()];
  }
  const float* const fresh = values ? block.values : block.keys;
  return ToHalf(
      fresh[int64_t{row - block.first_row} * block.stride + Thread()]);
}

__device__ __forceinline__ void QuantizeKeys(BlockShared& shared,
                                             int8_t* codes) {
  Half* const centres =
      reinterpret_cast<Half*>(codes + kBlockTokens * Threads());
  const Range range = ChannelRange(shared);
  const Half rounded_centre = ToHalf((range.least + range.greatest) / 2);
  const float centre = FromHalf(rounded_centre);
  const Half step =
      StepFor(fmaxf(range.greatest - centre, centre - range.least));
  centres[Thread()] = rounded_centre;
  centres[Threads() + Thread()] = step;
  const float per_step = 1 / FromHalf(step);
  for (int row = 0; row < kBlockTokens; ++row) {
    codes[row * Threads() + Thread()] =
        NearestCode(shared.row(row)[Thread()] - centre, per_step);
  }
}

// Writes each token's step, for codes up to `largest`, and leaves its inverse
// in `by_token`.
__device__ __forceinline__ void FindValueSteps(BlockShared& shared,
                                               float largest, Half* steps) {
  __syncthreads();
  if (Thread() < kBlockTokens) {
    float reach = 0;
    for (int c = 0; c < Threads(); ++c)
      reach = fmaxf(reach, fabsf(shared.row(Thread())[c]));
    const Half step = steps[Thread()] = ToHalf(reach / largest) + 1;
    shared.by_token[Thread()] = 1 / FromHalf(step);
  }
  __syncthreads();
}

__device__ __forceinline__ void QuantizeValues(BlockShared& shared,
                                               int8_t* codes) {
  FindValueSteps(shared, 127,
                 reinterpret_cast<Half*>(codes + kBlockTokens * Threads()));
  for (int row = 0; row < kBlockTokens; ++row) {
    codes[row * Threads() + Thread()] =
        NearestCode(shared.row(row)[Thread()], shared.by_token[row]);
  }
}

__device__ __forceinline__ float ChannelMean(BlockShared& shared) {
  float mean = 0;
  for (int row = 0; row < kBlockTokens; ++row)
    mean += shared.row(row)[Thread()] / kBlockTokens;
  return mean;
}

__device__ __forceinline__ void WriteMeanValue(BlockShared& shared,
                                               std::byte* sketch) {
  Store(ToHalf(ChannelMean(shared)),
        sketch + SketchLayout{Threads()}.mean_value() + 2 * Thread());
}

// The next two take codes that the rows hold as floats, after a barrier.

// Writes the two bits from `shift` on. A word has 16 channels of a token, as
// SketchCodeAt lays them out.
__device__ __forceinline__ void WriteSketchCodes(BlockShared& shared, int shift,
                                                 std::byte* sketch) {
  auto* const words =
      reinterpret_cast<uint32_t*>(sketch + SketchLayout{Threads()}.codes());
  for (int i = Thread(); i < Threads() / 16 * kBlockTokens; i += Threads()) {
    const float* const codes =
        shared.row(i % kBlockTokens) + i / kBlockTokens * 16;
    uint32_t word = 0;
    for (int c = 0; c < 16; ++c)
      word |= static_cast<uint32_t>(codes[c]) >> shift
                                                     << (c % 4 * 8 + c / 4 * 2);
    words[i] = word;
  }
}

// Each half of the threads takes every other row. It ends with a barrier.
__device__ __forceinline__ void WriteNibbles(BlockShared& shared,
                                             std::byte* rows) {
  const int bytes = Threads() / 2, byte = Thread() % bytes;
  for (int row = Thread() / bytes; row < kBlockTokens; row += 2) {
    const float* const codes = shared.row(row) + byte / 16 * 32 + byte % 16;
    rows[row * Threads() + byte] = static_cast<std::byte>(
        (static_cast<int>(codes[0]) & 15) | static_cast<int>(codes[16]) << 4);
  }
  __syncthreads();
}

__device__ __forceinline__ float CodeOf(float levels, float largest) {
  return fminf(fmaxf(floorf(levels + 8), 0), largest);
}

__device__ __forceinline__ void QuantizeKeysToSixBits(
    BlockShared& shared, const SealedBlock& sealed) {
  Half* const scales = reinterpret_cast<Half*>(sealed.sketch) + Thread();
  const auto [least, greatest] = ChannelRange(shared);
  const Half rounded_origin = ToHalf(least + (greatest - least) / 8);
  const float origin = FromHalf(rounded_origin);
  const Half step =
      ToHalf(16 * fmaxf((origin - least) / 8, (greatest - origin) / 56)) + 1;
  scales[0] = rounded_origin;
  scales[Threads()] = step;
  const float per_level = 16 / FromHalf(step);
  for (int row = 0; row < kBlockTokens; ++row) {
    float& key = shared.row(row)[Thread()];
    key = CodeOf(__fmul_rn(key - origin, per_level), 63);
  }
  __syncthreads();
  WriteSketchCodes(shared, 4, sealed.sketch);
  WriteNibbles(shared, sealed.block);
}

__device__ __forceinline__ void QuantizeValuesToFourBits(BlockShared& shared,
                                                         std::byte* values,
                                                         std::byte* sketch) {
  WriteMeanValue(shared, sketch);
  FindValueSteps(
      shared, 8,
      reinterpret_cast<Half*>(sketch + SketchLayout{Threads()}.bytes()));
  for (int row = 0; row < kBlockTokens; ++row) {
    float& value = shared.row(row)[Thread()];
    value = CodeOf(__fmul_rn(value, shared.by_token[row]), 15);
  }
  __syncthreads();
  WriteNibbles(shared, values);
}

__device__ __forceinline__ void WritePart(const NewRows& block, bool values,
                                          const BlockLayout& layout) {
  const bool seals = block.sealed.block != nullptr;
  std::byte* const part =
      seals    ? block.sealed.block + (values ? layout.values_offset() : 0)
      : values ? block.open.values
               : block.open.keys;
  if (!seals || layout.type == KvType::kF16) {
    for (int row = seals ? 0 : block.first_row; row < block.end_row; ++row) {
      reinterpret_cast<Half*>(part)[row * Threads() + Thread()] =
          RowOf(block, values, row);
    }
    return;
  }
  BlockShared& shared = SharedMemory<BlockShared>();
  for (int row = 0; row < kBlockTokens; ++row)
    shared.row(row)[Thread()] = FromHalf(RowOf(block, values, row));
  if (layout.type == KvType::kK6V4 && values) {
    QuantizeValuesToFourBits(shared, part, block.sealed.sketch);
  } else if (layout.type == KvType::kK6V4) {
    QuantizeKeysToSixBits(shared, block.sealed);
  } else if (values) {
    QuantizeValues(shared, reinterpret_cast<int8_t*>(part));
  } else {
    QuantizeKeys(shared, reinterpret_cast<int8_t*>(part));
  }
}

__device__ __forceinline__ float KeyOf(const BlockView& block, int row) {
  const int size = Threads(), at = row * size + Thread();
  if (block.type == KvType::kF16)
    return FromHalf(Load<Half>(block.keys + 2 * at));
  if (block.type == KvType::kK6V4) {
    const float4 four = SixBitKey(block, size, row, Thread() / 4 * 4);
    const int i = Thread() % 4;
    return i == 0 ? four.x : i == 1 ? four.y : i == 2 ? four.z : four.w;
  }
  const std::byte* const centre =
      block.keys + kBlockTokens * size + 2 * Thread();
  return FromHalf(Load<Half>(centre)) +
         FromHalf(Load<Half>(centre + 2 * size)) *
             Load<int8_t>(block.keys + at);
}

// For a block of a type whose sketch is built.
__device__ __forceinline__ float ValueOf(const BlockView& block, int row) {
  const int at = row * Threads() + Thread();
  if (block.type == KvType::kF16)
    return FromHalf(Load<Half>(block.values + 2 * at));
  return FromHalf(
             Load<Half>(block.values + kBlockTokens * Threads() + 2 * row)) *
         Load<int8_t>(block.values + at);
}

__device__ __forceinline__ float MeanDistance(BlockShared& shared,
                                              float centre) {
  float distance = 0;
  for (int row = 0; row < kBlockTokens; ++row)
    distance += fabsf(shared.row(row)[Thread()] - centre);
  return distance / kBlockTokens;
}

// Over the four keys that lie farthest from the mean.
__device__ __forceinline__ float RepresentativeMean(BlockShared& shared) {
  constexpr int kRepresentatives = 4;
  shared.by_channel[Thread()] = ChannelMean(shared);
  __syncthreads();
  if (Thread() < kBlockTokens) {
    float squares = 0;
    for (int c = 0; c < Threads(); ++c) {
      const float difference = shared.row(Thread())[c] - shared.by_channel[c];
      squares += __fmul_rn(difference, difference);
    }
    shared.by_token[Thread()] = squares;
  }
  __syncthreads();
  float sum = 0;
  uint32_t taken = 0;
  for (int i = 0; i < kRepresentatives; ++i) {
    int farthest = 0;
    float distance = -1;
    for (int row = 0; row < kBlockTokens; ++row) {
      if ((taken >> row & 1) == 0 && shared.by_token[row] >= distance) {
        farthest = row;
        distance = shared.by_token[row];
      }
    }
    taken |= 1u << farthest;
    sum += shared.row(farthest)[Thread()];
  }
  return sum / kRepresentatives;
}

__device__ __forceinline__ void BuildSketch(BlockShared& shared,
                                            const BlockView& block,
                                            Half* summary) {
  const Range range = ChannelRange(shared);
  const float step = (range.greatest - range.least) / 3;
  summary[Thread()] = ToHalf(range.least);
  summary[Threads() + Thread()] = ToHalf(step);
  const float per_step = 1 / fmaxf(step, 1e-20f);
  for (int row = 0; row < kBlockTokens; ++row) {
    float& key = shared.row(row)[Thread()];
    key = floorf(__fmul_rn(key - range.least, per_step) + 0.5f);
  }
  __syncthreads();
  WriteSketchCodes(shared, 0, reinterpret_cast<std::byte*>(summary));
  __syncthreads();
  for (int row = 0; row < kBlockTokens; ++row)
    shared.row(row)[Thread()] = ValueOf(block, row);
  WriteMeanValue(shared, reinterpret_cast<std::byte*>(summary));
}

__device__ __forceinline__ void Summarize(const NewSummary& job) {
  BlockShared& shared = SharedMemory<BlockShared>();
  for (int row = 0; row < kBlockTokens; ++row)
    shared.row(row)[Thread()] = KeyOf(job.block, row);
  switch (job.kind) {
    case SummaryKind::kCuboidMean:
    case SummaryKind::kMinMax: {
      const Range range = ChannelRange(shared);
      const float centre = (range.least + range.greatest) / 2;
      job.summary[Thread()] = ToHalf(centre);
      job.summary[Threads() + Thread()] = ToHalf(
          job.kind == SummaryKind::kMinMax ? (range.greatest - range.least) / 2
                                           : MeanDistance(shared, centre));
      break;
    }
    case SummaryKind::kMean:
      job.summary[Thread()] = ToHalf(ChannelMean(shared));
      break;
    case SummaryKind::kRepresentative:
      job.summary[Thread()] = ToHalf(RepresentativeMean(shared));
      break;
    case SummaryKind::kSketch:
      BuildSketch(shared, job.block, job.summary);
      break;
  }
}

__global__ void __launch_bounds__(kMaxHeadSize)
    WriteRowsKernel(const __grid_constant__ WriteRowsArgs args) {
  Run(args.before);
  const NewRows block = args.blocks[blockIdx.x];
  WritePart(block, /*values=*/false, args.layout);
  WritePart(block, /*values=*/true, args.layout);
  if (block.summary == nullptr) return;
  __syncthreads();
  Summarize({args.layout.View(block.sealed.block, block.sealed.sketch),
             block.summary, block.kind});
}

__global__ void __launch_bounds__(kMaxHeadSize)
    SummarizeKernel(SummarizeArgs args) {
  const NewSummary job = args.summaries[blockIdx.x];
  Summarize(job);
}

}  // namespace

cudaError_t Launch(const WriteRowsArgs& args, cudaStream_t stream) {
  return LaunchKernel(WriteRowsKernel, args.count, args.layout.head_size,
                      BlockShared::BytesFor(args.layout), args, stream);
}

cudaError_t Launch(const SummarizeArgs& args, cudaStream_t stream) {
  return LaunchKernel(SummarizeKernel, args.count, args.layout.head_size,
                      BlockShared::BytesFor(args.layout), args, stream);
}

}  // namespace psa::kernels::cuda
