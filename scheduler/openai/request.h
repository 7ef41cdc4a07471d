// Translates OpenAI's JSON bodies into the requests of the gRPC API. Only their
// form is checked here; Api checks the values.

#ifndef PSA_SCHEDULER_OPENAI_REQUEST_H_
#define PSA_SCHEDULER_OPENAI_REQUEST_H_

#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

enum class Endpoint { kChat, kCompletions };

// How a client wants its answer.
struct AnswerStyle {
  Endpoint endpoint = Endpoint::kChat;
  // Choices for each prompt.
  int n = 1;
  bool stream = false;
  bool include_usage = false;
  bool logprobs = false;
  bool parallel_tool_calls = true;
  // No token is wanted. The one that every prefill gives is left out.
  bool prefill_only = false;
};

struct OpenAiRequest {
  // One for each prompt.
  std::vector<v1::GenerateRequest> prompts;
  AnswerStyle style;
};

absl::StatusOr<OpenAiRequest> ParseOpenAiRequest(Endpoint endpoint,
                                                 absl::string_view body);

absl::StatusOr<v1::Chat> ParseChat(absl::string_view body);
absl::StatusOr<v1::TokenizeRequest> ParseTokenizeRequest(
    absl::string_view body);
absl::StatusOr<v1::DetokenizeRequest> ParseDetokenizeRequest(
    absl::string_view body);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_REQUEST_H_
