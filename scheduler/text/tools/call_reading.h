// What the tool formats share.

#ifndef PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_
#define PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_

#include <optional>

#include "absl/strings/string_view.h"
#include "base/text/json.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

// These remove what they return from the start of `text`.

// The text before `mark`, which goes too.
std::optional<absl::string_view> ConsumeUntil(absl::string_view mark,
                                              absl::string_view& text);
// A JSON object, after any white space. Null if there is none.
Json ConsumeObject(absl::string_view& text);

// Each returns whether it was given a call.
bool AddCall(absl::string_view name, const Json& arguments,
             ParsedCalls& parsed);
// An object with a "name", and "arguments" (Qwen) or "parameters" (Llama 3).
bool AddCall(const Json& object, ParsedCalls& parsed);

// A value that is not quoted. Templates print some in Python's spelling.
std::optional<Json> ParseBareValue(absl::string_view text);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_
