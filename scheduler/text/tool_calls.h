// The JSON that describes tools, and that models write to call them.

#ifndef PSA_SCHEDULER_TEXT_TOOL_CALLS_H_
#define PSA_SCHEDULER_TEXT_TOOL_CALLS_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

// The names in a JSON array of tools in OpenAI's form.
absl::StatusOr<std::vector<std::string>> ToolNames(
    absl::string_view tools_json);

// Reads objects that each have a "name" and "arguments" (Qwen) or "parameters"
// (Llama 3), apart by white space or semicolons, and gives each a new id. The
// result is empty unless all of `text` is such calls.
std::vector<v1::ToolCall> ParseToolCalls(absl::string_view text);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOL_CALLS_H_
