#ifndef PSA_KERNELS_REFERENCE_ATTENTION_H_
#define PSA_KERNELS_REFERENCE_ATTENTION_H_

#include <memory>

#include "kernels/attention.h"

namespace psa::kernels::reference {

void Prefill(const AttentionShape& shape, const PrefillHead& head);

std::unique_ptr<DecodeAttention> NewDecodeAttention();

// The score of one block's summary, as its form defines it.
double ScoreSummary(SummaryForm form, const std::byte* summary,
                    const float* query, int head_size, float scale);
// The same for query head `q` of `head`, with all that its rule and biases add.
// A sketch's rows' masses are raised to `power`.
double ScoreBlock(const AttentionShape& shape, const DecodeHead& head, int q,
                  int block, int power = 1);

}  // namespace psa::kernels::reference

#endif  // PSA_KERNELS_REFERENCE_ATTENTION_H_
