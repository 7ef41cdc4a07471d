#ifndef PSA_SCHEDULER_API_VALIDATION_H_
#define PSA_SCHEDULER_API_VALIDATION_H_

#include <span>

#include "absl/status/status.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

// Checks all of a request but its prompt. An error names the field.
absl::Status ValidateOptions(const v1::GenerateRequest& request,
                             int vocabulary_size);

absl::Status ValidateSampling(const v1::SamplingOptions& options,
                              int vocabulary_size);

absl::Status ValidateTokens(absl::string_view field,
                            std::span<const int32_t> tokens,
                            int vocabulary_size);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_API_VALIDATION_H_
