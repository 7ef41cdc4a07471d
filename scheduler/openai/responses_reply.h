#ifndef PSA_SCHEDULER_OPENAI_RESPONSES_REPLY_H_
#define PSA_SCHEDULER_OPENAI_RESPONSES_REPLY_H_

#include <memory>

#include "scheduler/json_api/reply_writer.h"
#include "scheduler/openai/responses_request.h"

namespace psa::scheduler {

// Writes the answer of /responses.
std::unique_ptr<ReplyWriter> NewResponsesWriter(const ResponsesRequest& request,
                                                ReplyHeader header);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_RESPONSES_REPLY_H_
