// Runs an HTTP request that generates, whichever API it speaks.

#ifndef PSA_SCHEDULER_HTTP_GENERATION_H_
#define PSA_SCHEDULER_HTTP_GENERATION_H_

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "scheduler/api/api.h"
#include "scheduler/http/parts.h"
#include "scheduler/json_api/reply_writer.h"

namespace psa::scheduler {

// A request in the terms of the gRPC API, and what words its answer.
struct Translation {
  std::vector<v1::GenerateRequest> prompts;
  // Choices for each prompt.
  int n = 1;
  bool stream = false;
  std::unique_ptr<ReplyWriter> writer;
};

// Submits the request, or else counts its refusal and answers with that.
std::unique_ptr<HttpResponse> Generate(const Api& api, const std::string& id,
                                       absl::StatusOr<Translation> request,
                                       ErrorFormat errors,
                                       const std::function<void()>& wake);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_GENERATION_H_
