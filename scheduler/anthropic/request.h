// Translates the bodies of Anthropic's Messages API into requests of the gRPC
// API. Only their form is checked here; Api checks the values.

#ifndef PSA_SCHEDULER_ANTHROPIC_REQUEST_H_
#define PSA_SCHEDULER_ANTHROPIC_REQUEST_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/json_api/block_writer.h"

namespace psa::scheduler {

struct MessagesRequest {
  v1::GenerateRequest prompt;
  BlockStyle style;
};

absl::StatusOr<MessagesRequest> ParseMessagesRequest(absl::string_view body);
absl::StatusOr<v1::TokenizeRequest> ParseCountTokensRequest(
    absl::string_view body);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_ANTHROPIC_REQUEST_H_
