// Translates a body of OpenAI's Responses API into a request of the gRPC API.

#ifndef PSA_SCHEDULER_OPENAI_RESPONSES_REQUEST_H_
#define PSA_SCHEDULER_OPENAI_RESPONSES_REQUEST_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/text/json.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/json_api/block_writer.h"
#include "scheduler/openai/responses_tools.h"

namespace psa::scheduler {

struct ResponsesRequest {
  v1::GenerateRequest prompt;
  BlockStyle style;
  // The settings that a response repeats.
  Json settings;
  ClientTools tools;
};

absl::StatusOr<ResponsesRequest> ParseResponsesRequest(absl::string_view body);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_RESPONSES_REQUEST_H_
