// What a sequence's attention settings ask of the kernels.

#ifndef PSA_KERNELS_READ_RULE_H_
#define PSA_KERNELS_READ_RULE_H_

#include "absl/status/status.h"
#include "base/attention_settings.h"
#include "kernels/read_plan.h"

namespace psa::kernels {

// Names the setting that is out of range. The other functions need valid ones.
absl::Status Validate(const AttentionSettings& settings);

// The summary that full-attention layers keep of each block, or null.
const Summary* SummaryFor(const AttentionSettings& settings);

// How a full-attention head with `blocks` sealed blocks reads them in decode.
ReadRule ReadRuleFor(const AttentionSettings& settings, int blocks,
                     const BlockLayout& layout);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_READ_RULE_H_
