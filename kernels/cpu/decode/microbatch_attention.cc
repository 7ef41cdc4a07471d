#include "kernels/cpu/decode/microbatch_attention.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/decode/microbatch_attention.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/decode/float_rows-inl.h"
#include "kernels/cpu/decode/nibble_rows-inl.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// The most query heads that share one pass over a block.
constexpr int kMostQueries = 4;

template <int kQueries>
using HalfRows = FloatRows<kQueries, Half>;
template <int kQueries>
using ByteRows = FloatRows<kQueries, int8_t>;

// Takes the pass's query heads: kQueries at a time, then the rest.
template <template <int> class Rows, int kQueries>
void AttendQueries(MicrobatchPass pass) {
  for (; pass.first + kQueries <= pass.shape.group; pass.first += kQueries)
    Rows<kQueries>(pass).Attend();
  if constexpr (kQueries > 1) AttendQueries<Rows, kQueries - 1>(pass);
}

void AttendList(const AttentionShape& shape, const DecodeHead& head,
                const RowList& list, const RowList& next,
                const Partial& partial) {
  const MicrobatchPass pass = {shape, head, 0, list, next, partial};
  if (list.slots == 0) {
    std::fill_n(partial.sums, Partial::Floats(shape), 0.0f);
    std::fill_n(partial.best, shape.group, kNoScore);
  } else if (list.views[0].type == KvType::kF16) {
    AttendQueries<HalfRows, kMostQueries>(pass);
  } else if (list.views[0].type == KvType::kQ8) {
    AttendQueries<ByteRows, kMostQueries>(pass);
  } else {
    AttendQueries<NibbleRows, kMostQueries>(pass);
  }
  int rows = 0;
  for (size_t b = 0; b < list.views.size(); ++b)
    rows += std::popcount(list.masks[b]);
  *partial.tokens_read = rows;
}

void AttendKernel(const AttentionShape& shape, const DecodeHead& head,
                  const Microbatches& batches, int begin, int end) {
  const int count = DivideUp(batches.blocks.size(), kMicrobatchBlocks);
  RowList lists[2];
  lists[begin % 2].Fill(shape.layout.head_size, batches, begin);
  for (int index = begin; index < end; ++index) {
    const RowList& list = lists[index % 2];
    RowList& next = lists[(index + 1) % 2];
    const bool more = index + 1 < count;
    if (more) next.Fill(shape.layout.head_size, batches, index + 1);
    AttendList(shape, head, list, more && next.slots > 0 ? next : list,
               {shape, batches.partials + index * Partial::Floats(shape)});
  }
}

void MergeKernel(const AttentionShape& shape, const Partial& part,
                 const Partial& total) {
  const int size = shape.layout.head_size;
  for (int q = 0; q < shape.group; ++q) {
    const float best = std::max(total.best[q], part.best[q]);
    const Floats smaller = Exp(Splat(-std::abs(total.best[q] - part.best[q])));
    const auto rises = Splat(part.best[q]) > Splat(total.best[q]);
    const Floats old_scale = hn::IfThenElse(rises, smaller, Splat(1));
    const Floats new_scale = hn::IfThenElse(rises, Splat(1), smaller);
    for (int at = q * size; at < (q + 1) * size; at += kLanes) {
      StoreFloats(hn::MulAdd(LoadFloats(total.sums + at), old_scale,
                             LoadFloats(part.sums + at) * new_scale),
                  total.sums + at);
    }
    total.best[q] = best;
    total.mass[q] = total.mass[q] * hn::GetLane(old_scale) +
                    part.mass[q] * hn::GetLane(new_scale);
  }
  *total.tokens_read += *part.tokens_read;
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(AttendKernel);
HWY_EXPORT(MergeKernel);

void AttendMicrobatches(const AttentionShape& shape, const DecodeHead& head,
                        const Microbatches& batches, int begin, int end) {
  HWY_DYNAMIC_DISPATCH(AttendKernel)(shape, head, batches, begin, end);
}

void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total) {
  HWY_DYNAMIC_DISPATCH(MergeKernel)(shape, part, total);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
