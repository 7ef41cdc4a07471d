// Thread blocks, and the instructions that their threads run together.

#include "kernels/cuda/stand_in/grid.h"

#include <algorithm>
#include <array>
#include <boost/context/fiber.hpp>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <utility>
#include <vector>

#include "base/float16.h"
#include "kernels/cuda/device/ptx.h"

// NOLINTNEXTLINE(readability-identifier-naming): CUDA's names.
dim3 threadIdx, blockIdx, blockDim, gridDim;

// NOLINTNEXTLINE(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" char __executable_start, _end;

namespace psa::kernels::stand_in {
namespace {

using boost::context::fiber;

constexpr int kLanes = 32;
constexpr size_t kGuardBytes = 256;

struct Thread {
  enum class State { kReady, kAtWarp, kAtBarrier, kEnded };
  struct Copy {
    const void* from;
    void* to;
  };

  fiber self, scheduler;
  State state = State::kEnded;
  // What it passed to the warp's instruction, and what completes that.
  void* operands = nullptr;
  void (*instruction)(Thread* lanes) = nullptr;
  std::vector<Copy> copies;
};
using State = Thread::State;

// A place for one thread block. Its fibers are kept from block to block, and
// never destroyed.
struct Resident {
  Thread* const threads = new Thread[1024];
  dim3 index;
  // The warps that have not ended, in the order of their turns. Those before
  // `next` have reached the barrier, or else ended and been counted.
  std::vector<int> warps;
  size_t next = 0;
  size_t ended = 0;
  alignas(16) unsigned char shared[kMostSharedBytes + kGuardBytes];
};

// This many thread blocks are under way at a time.
Resident residents[3];
// These are of the block that is running.
Thread* threads = nullptr;
unsigned char* shared_memory = nullptr;
// Of the grid that is running.
Kernel kernel;
alignas(16) std::byte kernel_args[kMostArgsBytes];
const DeviceMemory* device_memory = nullptr;
const Ranges* pinned_memory = nullptr;
constinit thread_local bool in_grid = false;

void Pause(State state) {
  Thread& thread = threads[threadIdx.x];
  thread.state = state;
  thread.scheduler = std::move(thread.scheduler).resume();
}

void Resume(int index) {
  Thread& thread = threads[index];
  threadIdx.x = index;
  if (!thread.self) {
    thread.self = fiber([&thread](fiber&& scheduler) -> fiber {
      thread.scheduler = std::move(scheduler);
      while (true) {
        kernel.call(kernel.function, kernel_args);
        Pause(State::kEnded);
      }
    });
  }
  thread.self = std::move(thread.self).resume();
}

enum class Turn { kEnded, kAtBarrier, kInterrupted };

// Runs a warp until it ends or reaches a barrier. Now and then it stops sooner,
// before an instruction for the whole warp, so that other blocks can run.
Turn RunWarp(int warp, std::mt19937& random) {
  Thread* const lanes = threads + warp * kLanes;
  const int flip = random() % kLanes;
  while (true) {
    if (lanes->state == State::kAtWarp) lanes->instruction(lanes);
    int at_warp = 0, ended = 0;
    for (int i = 0; i < kLanes; ++i) {
      const Thread& lane = lanes[i ^ flip];
      if (lane.state != State::kEnded) Resume(warp * kLanes + (i ^ flip));
      at_warp += lane.state == State::kAtWarp;
      ended += lane.state == State::kEnded;
    }
    if (at_warp == 0) return ended < kLanes ? Turn::kAtBarrier : Turn::kEnded;
    if (at_warp < kLanes || std::any_of(
                                lanes, lanes + kLanes,
                                [&](auto& lane) {
                                  return lane.instruction != lanes->instruction;
                                })) {
      Die("only some lanes reached an instruction for the whole warp");
    }
    if (random() % 16 == 0) return Turn::kInterrupted;
  }
}

void Begin(Resident& block, dim3 index, size_t shared_bytes,
           std::mt19937& random) {
  block.index = index;
  std::memset(block.shared, 0xff, shared_bytes + kGuardBytes);
  for (unsigned i = 0; i < blockDim.x; ++i) {
    block.threads[i].state = State::kReady;
    block.threads[i].copies.clear();
    if (i % kLanes == 0) block.warps.push_back(i / kLanes);
  }
  std::ranges::shuffle(block.warps, random);
}

// Gives the block's next warp its turn. A block that has ended has no warps.
void Advance(Resident& block, size_t shared_bytes, std::mt19937& random) {
  blockIdx = block.index;
  threads = block.threads;
  shared_memory = block.shared;
  const Turn turn = RunWarp(block.warps[block.next], random);
  if (turn == Turn::kInterrupted) return;
  block.ended += turn == Turn::kEnded;
  if (++block.next < block.warps.size()) return;
  block.next = 0;
  const size_t ended = std::exchange(block.ended, 0);
  if (ended == 0) {
    std::ranges::shuffle(block.warps, random);
    return;
  }
  if (ended < block.warps.size()) Die("only some warps reached a barrier");
  block.warps.clear();
  if (std::count(block.shared + shared_bytes,
                 block.shared + shared_bytes + kGuardBytes,
                 0xff) != kGuardBytes) {
    Die("a kernel wrote past its shared memory");
  }
}

// Returns once Operands::Run has seen the operands of all lanes.
template <typename Operands>
void RunTogether(Operands& operands) {
  threads[threadIdx.x].operands = &operands;
  threads[threadIdx.x].instruction = [](Thread* lanes) {
    Operands* all[kLanes];
    for (int i = 0; i < kLanes; ++i)
      all[i] = static_cast<Operands*>(lanes[i].operands);
    Operands::Run(all);
  };
  Pause(State::kAtWarp);
}

struct SharedWord {
  static void Run(SharedWord* const (&lanes)[kLanes]) {
    for (int i = 0; i < kLanes; ++i) all[i] = lanes[i]->word;
  }
  static inline uint32_t all[kLanes];
  uint32_t word;
};

// mma.m16n8k16, once each lane's registers are unpacked. Its `a` is in runs of
// `kRun` along a row, which alternate between rows g and g + 8.
template <typename T, int kRun>
struct Mma {
  static void Run(Mma* const (&lanes)[kLanes]) {
    T a[16][16], b[16][8];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int g = lane / 4, t = lane % 4;
      for (int i = 0; i < 8; ++i) {
        a[g + i / kRun % 2 * 8][i / (2 * kRun) * 8 + kRun * t + i % kRun] =
            lanes[lane]->a[i];
      }
      for (int i = 0; i < 4; ++i)
        b[i / kRun * 8 + kRun * t + i % kRun][g] = lanes[lane]->b[i];
    }
    for (int row = 0; row < 16; ++row) {
      T sums[8] = {};
      for (int k = 0; k < 16; ++k) {
        for (int n = 0; n < 8; ++n) sums[n] += a[row][k] * b[k][n];
      }
      for (int n = 0; n < 8; ++n)
        lanes[row % 8 * 4 + n / 2]->c[row / 8 * 2 + n % 2] += sums[n];
    }
  }
  T a[8], b[4];
  T* c;
};

template <bool kTransposed>
struct MatrixLoad {
  static void Run(MatrixLoad* const (&lanes)[kLanes]) {
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int i = 0; i < 8; ++i) {
        const int g = lane / 4, t = lane % 4 * 2 + i % 2;
        const Half* const row = lanes[i / 2 * 8 + (kTransposed ? t : g)]->row;
        lanes[lane]->halves[i] = row[kTransposed ? g : t];
      }
    }
  }
  static uint4 Of(const void* row);

  const Half* row;
  Half halves[8];
};

void CheckShared(const void* address) {
  const size_t at = static_cast<const unsigned char*>(address) - shared_memory;
  if (at >= kMostSharedBytes || at % 16 != 0)
    Die("an address must be an aligned one in shared memory");
}

template <bool kTransposed>
uint4 MatrixLoad<kTransposed>::Of(const void* row) {
  CheckShared(row);
  MatrixLoad load = {static_cast<const Half*>(row)};
  RunTogether(load);
  return std::bit_cast<uint4>(load.halves);
}

// By table, since this is most of what the tensor cores' stand-in does.
const std::vector<float> floats_of_halves = [] {
  std::vector<float> floats(1 << 16);
  for (int i = 0; i < 1 << 16; ++i) floats[i] = HalfToFloat(i);
  return floats;
}();

// A kernel's own variables are on its fiber's stack. Its constants, arguments
// and shared memory are in this program's or library's image.
void CheckReachable(const void* address) {
  if (!in_grid || device_memory->Spans(address) ||
      (address >= &__executable_start && address < &_end))
    return;
  constexpr uintptr_t kMostStackBytes = 16 << 10;
  if (reinterpret_cast<uintptr_t>(address) -
              reinterpret_cast<uintptr_t>(__builtin_frame_address(0)) >=
          kMostStackBytes &&
      !pinned_memory->Hold(address, 1))
    Die("a kernel touched host memory that is not pinned");
}

uint32_t RoundToHalf(float value) {
  if (std::isnan(value)) return 0x7fff;
  // From here up, the nearest is infinity.
  return FloatToHalf(value) + (std::abs(value) >= 65520 ? 1 : 0);
}

}  // namespace

void Die(const char* why) {
  std::fprintf(stderr, "CUDA stand-in: %s\n", why);
  std::abort();
}

void RunGrid(const Kernel& to_run, dim3 grid, int thread_count,
             size_t shared_bytes, const DeviceMemory& memory,
             const Ranges& pinned, std::mt19937& random) {
  kernel = to_run;
  std::memcpy(kernel_args, kernel.args, kernel.args_bytes);
  device_memory = &memory;
  pinned_memory = &pinned;
  in_grid = true;
  gridDim = grid;
  blockDim = thread_count;
  std::vector<int> blocks(grid.x * grid.y);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::ranges::shuffle(blocks, random);
  for (size_t unfinished = blocks.size(); unfinished > 0;) {
    Resident& block = residents[random() % std::size(residents)];
    if (block.warps.empty()) {
      if (blocks.empty()) continue;
      Begin(block, {blocks.back() % grid.x, blocks.back() / grid.x},
            shared_bytes, random);
      blocks.pop_back();
    }
    Advance(block, shared_bytes, random);
    unfinished -= block.warps.empty();
  }
  in_grid = false;
}

const uint32_t* ShareWord(uint32_t word) {
  SharedWord operands = {word};
  RunTogether(operands);
  return SharedWord::all;
}

}  // namespace psa::kernels::stand_in

// NOLINTNEXTLINE(bugprone-reserved-identifier): CUDA's name.
void __syncthreads() {
  psa::kernels::stand_in::Pause(psa::kernels::stand_in::State::kAtBarrier);
}

// The compiler calls these before each load and store of a kernel.
// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
#define PSA_CHECK_ACCESSES_OF(bytes)                                  \
  extern "C" void __sanitizer_cov_load##bytes(const void* address) {  \
    psa::kernels::stand_in::CheckReachable(address);                  \
  }                                                                   \
  extern "C" void __sanitizer_cov_store##bytes(const void* address) { \
    psa::kernels::stand_in::CheckReachable(address);                  \
  }
PSA_CHECK_ACCESSES_OF(1)
PSA_CHECK_ACCESSES_OF(2)
PSA_CHECK_ACCESSES_OF(4)
PSA_CHECK_ACCESSES_OF(8)
PSA_CHECK_ACCESSES_OF(16)
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)

namespace psa::kernels::cuda {

namespace {

template <typename ToFloat>
void MmaPairs(uint4 a, uint2 b, float (&c)[4], const ToFloat& to_float) {
  stand_in::Mma<float, 2> mma = {.c = c};
  std::ranges::transform(std::bit_cast<std::array<uint16_t, 8>>(a), mma.a,
                         to_float);
  std::ranges::transform(std::bit_cast<std::array<uint16_t, 4>>(b), mma.b,
                         to_float);
  stand_in::RunTogether(mma);
}

}  // namespace

void MmaHalves(uint4 a, uint2 b, float (&c)[4]) {
  MmaPairs(a, b, c, [](Half half) { return stand_in::floats_of_halves[half]; });
}

void MmaBfloats(uint4 a, uint2 b, float (&c)[4]) {
  MmaPairs(a, b, c, Bfloat16ToFloat);
}

void MmaBytes(uint2 a, uint32_t b, int (&c)[4]) {
  stand_in::Mma<int, 4> mma = {.c = c};
  std::ranges::copy(std::bit_cast<std::array<uint8_t, 8>>(a), mma.a);
  std::ranges::copy(std::bit_cast<std::array<int8_t, 4>>(b), mma.b);
  stand_in::RunTogether(mma);
}

uint4 LoadMatrices(const void* row) {
  return stand_in::MatrixLoad<false>::Of(row);
}

uint4 LoadMatricesTransposed(const void* row) {
  return stand_in::MatrixLoad<true>::Of(row);
}

// The copy may land at any time until the wait, so until then there is NaN.
void StartCopy(const void* global, bool wanted, void* shared) {
  static constexpr uint4 kZeros = {};
  stand_in::CheckShared(shared);
  stand_in::CheckReachable(global);
  if (reinterpret_cast<uintptr_t>(global) % 16 != 0)
    stand_in::Die("a copy's source must be aligned");
  std::memset(shared, 0xff, sizeof(kZeros));
  stand_in::threads[threadIdx.x].copies.push_back(
      {wanted ? global : &kZeros, shared});
}

void AwaitCopies() {
  auto& copies = stand_in::threads[threadIdx.x].copies;
  for (const auto& [from, to] : copies) std::memcpy(to, from, sizeof(uint4));
  copies.clear();
}

uint32_t ToPair(float first, float second) {
  return stand_in::RoundToHalf(first) | stand_in::RoundToHalf(second) << 16;
}

float2 FromPair(uint32_t pair) {
  return {stand_in::floats_of_halves[pair & 0xffff],
          stand_in::floats_of_halves[pair >> 16]};
}

uint32_t SubtractPairs(uint32_t a, uint32_t b) {
  const float2 x = FromPair(a), y = FromPair(b);
  return ToPair(x.x - y.x, x.y - y.y);
}

void* SharedBytes() { return stand_in::shared_memory; }

}  // namespace psa::kernels::cuda
