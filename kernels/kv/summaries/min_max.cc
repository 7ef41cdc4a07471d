// Quest's summary: the box around the keys. Its score, the sum over channels of
// max(q * least, q * greatest), is an upper bound on any key's.

#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

void Build(const float* keys, int head_size, Half* summary) {
  float least[kMaxHeadSize], greatest[kMaxHeadSize];
  ChannelRanges(keys, head_size, least, greatest);
  for (int c = 0; c < head_size; ++c) {
    summary[c] = FloatToHalf((greatest[c] + least[c]) / 2);
    summary[head_size + c] = FloatToHalf((greatest[c] - least[c]) / 2);
  }
}

[[maybe_unused]] const bool kRegistered =
    RegisterSummary({"min-max", SummaryForm::kBox, Build});

}  // namespace
}  // namespace psa::kernels
