#ifndef PSA_SCHEDULER_TEXT_TOOLS_TOOLS_AS_TEXT_H_
#define PSA_SCHEDULER_TEXT_TOOLS_TOOLS_AS_TEXT_H_

#include <span>
#include <vector>

#include "absl/strings/string_view.h"
#include "model/chat_template.h"

namespace psa::scheduler {

// Rewrites a chat for a template that knows nothing of tools. The system
// message describes them, calls become the assistant's text, and results the
// user's. The calls are in the tagged form that ChatParser reads.
std::vector<model::ChatMessage> WithToolsAsText(
    std::span<const model::ChatMessage> messages, absl::string_view tools_json);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_TOOLS_AS_TEXT_H_
