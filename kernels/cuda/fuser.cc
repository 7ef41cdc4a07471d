#include "kernels/cuda/fuser.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "kernels/cuda/device/products.h"

namespace psa::kernels::cuda {
namespace {

using Kind = RowOp::Kind;

bool IsRope(const RowOp& op) {
  return op.kind == Kind::kRope || op.kind == Kind::kInterleavedRope;
}

// The parts of an operation that are independent of each other.
int PiecesOf(const RowOp& op) {
  if (IsRope(op)) return op.size / op.period;
  if (op.kind == Kind::kHadamard) return op.size / kHadamardSize;
  if (op.input == nullptr) return op.size / 4;
  const bool by_tile = op.kind != Kind::kNorm && op.width % kTileColumns == 0;
  return op.size / (by_tile ? kTileColumns : op.width);
}

int FloatsOfOther(const RowOp& op) {
  if (IsRope(op)) return op.size / op.width * 2 * op.rotated;
  return op.kind == Kind::kNorm ? op.width : op.period;
}

// As many as leave each thread block something to do.
int SlicesFor(const RowProgram& program) {
  constexpr int kLeastFloats = 1024;
  const int largest =
      std::ranges::max(std::span(program.ops, program.count), {}, &RowOp::size)
          .size;
  int slices = program.slices;
  for (int factor = 2;
       factor < kLeastFloats && largest / slices < kLeastFloats;) {
    if (slices % factor == 0) {
      slices /= factor;
    } else {
      ++factor;
    }
  }
  return slices;
}

}  // namespace

Fuser::Fuser(Stream& stream) : stream_(stream) {
  stream_.set_settle([this] { Settle(); });
}

Fuser::~Fuser() {
  Settle();
  stream_.set_settle(nullptr);
}

bool Fuser::Allows(const Buffer& buffer) const {
  return std::ranges::all_of(buffers_, [&buffer](const Buffer& other) {
    const bool apart = buffer.start + buffer.size <= other.start ||
                       other.start + other.size <= buffer.start;
    return apart || (!buffer.written && !other.written) ||
           (buffer.sliced && other.sliced && buffer.start == other.start &&
            buffer.size == other.size);
  });
}

void Fuser::Add(const RowOp& op) {
  if (op.size == 0) return;
  // The input of a product is the multiplier's own memory.
  const bool writes_floats = op.input == nullptr || op.kind == Kind::kNorm;
  const Buffer buffers[] = {
      {op.input, op.input != nullptr ? op.size : 0, true, false},
      {op.other, op.other != nullptr ? FloatsOfOther(op) : 0,
       op.input == nullptr && !IsRope(op) && op.period == op.size, false},
      {static_cast<const float*>(op.output), writes_floats ? op.size : 0, true,
       true}};
  if (!blocks_.empty() || program_.count == RowProgram::kMostOps ||
      !std::ranges::all_of(
          buffers, [this](const Buffer& buffer) { return Allows(buffer); }))
    Settle();
  program_.ops[program_.count++] = op;
  program_.slices = std::gcd(program_.slices, PiecesOf(op));
  buffers_.insert(buffers_.end(), std::begin(buffers), std::end(buffers));
}

// Each block must have one new row, which is its slice of the keys and values.
bool Fuser::CanPrecede(const BlockLayout& layout,
                       std::span<const NewRows> blocks) const {
  const int64_t count = std::ssize(blocks), size = layout.head_size;
  for (int64_t i = 0; i < count; ++i) {
    if (blocks[i].end_row != blocks[i].first_row + 1 ||
        blocks[i].keys != blocks[0].keys + i * size ||
        blocks[i].values != blocks[0].values + i * size)
      return false;
  }
  // That kernel has other threads, which would sum a long row otherwise.
  const auto is_wide_norm = [](const RowOp& op) {
    return op.kind == Kind::kNorm && op.width > kMostWarpNormWidth;
  };
  return program_.slices % count == 0 &&
         std::ranges::none_of(program_.ops, is_wide_norm) &&
         Allows({blocks[0].keys, count * size, true, false}) &&
         Allows({blocks[0].values, count * size, true, false});
}

void Fuser::Add(const BlockLayout& layout, std::span<const NewRows> blocks) {
  if (blocks.empty()) return;
  if (!blocks_.empty() || !CanPrecede(layout, blocks)) Settle();
  layout_ = layout;
  blocks_.assign(blocks.begin(), blocks.end());
}

bool Fuser::TryToAdd(const NewSummary& summary) {
  const auto found =
      std::ranges::find(blocks_, summary.block.keys,
                        [](const NewRows& rows) { return rows.sealed.block; });
  if (found == blocks_.end() || found->summary != nullptr) return false;
  found->summary = summary.summary;
  found->kind = summary.kind;
  return true;
}

void Fuser::Settle() {
  if (program_.count == 0 && blocks_.empty()) return;
  // Taken first, since the stream calls back.
  RowProgram program = std::exchange(program_, {});
  const std::vector<NewRows> blocks = std::exchange(blocks_, {});
  buffers_.clear();
  if (blocks.empty()) {
    program.slices = SlicesFor(program);
    return stream_.Run(program, "normalising, rotating or gating");
  }
  program.slices = std::ssize(blocks);
  stream_.Run(
      WriteRowsArgs{program, stream_.Stage(blocks), program.slices, layout_},
      "storing keys and values");
}

}  // namespace psa::kernels::cuda
