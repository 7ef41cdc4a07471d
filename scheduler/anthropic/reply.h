// Writes replies as JSON, in the forms of Anthropic's Messages API.

#ifndef PSA_SCHEDULER_ANTHROPIC_REPLY_H_
#define PSA_SCHEDULER_ANTHROPIC_REPLY_H_

#include <memory>
#include <string>

#include "absl/status/status.h"
#include "scheduler/json_api/block_writer.h"

namespace psa::scheduler {

std::unique_ptr<ReplyWriter> NewMessagesWriter(const BlockStyle& style,
                                               ReplyHeader header);

std::string AnthropicErrorBody(int http_status, const absl::Status& error);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_ANTHROPIC_REPLY_H_
