// The mean key.

#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

void Build(const float* keys, int head_size, Half* summary) {
  float mean[kMaxHeadSize];
  ChannelMeans(keys, head_size, mean);
  for (int c = 0; c < head_size; ++c) summary[c] = FloatToHalf(mean[c]);
}

[[maybe_unused]] const bool kRegistered =
    RegisterSummary({"mean", SummaryForm::kPoint, Build});

}  // namespace
}  // namespace psa::kernels
