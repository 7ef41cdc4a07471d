// What the tool formats share.

#ifndef PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_
#define PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_

#include <optional>

#include "absl/strings/string_view.h"
#include "base/text/json.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

// These remove what they read from the start of `text`.

// The text before `mark`, which goes too.
std::optional<absl::string_view> ConsumeUntil(absl::string_view mark,
                                              absl::string_view& text);
// After any white space.
bool ConsumeTag(absl::string_view tag, absl::string_view& text);
// Adds a call whose arguments are the JSON object that comes next, if one
// begins. Returns whether that closed.
bool ConsumeArguments(absl::string_view name, absl::string_view& text,
                      ScannedCalls& found);
// The same for an object with a "name", and "arguments" (Qwen), "parameters"
// (Llama 3) or "args" (Inkling 2).
bool ConsumeJsonCall(absl::string_view& text, ScannedCalls& found);
// The same for a list of such objects, whose "[" has been read.
bool ConsumeJsonCallList(absl::string_view& text, ScannedCalls& found);

// The JSON for a string that is still being written, up to where `close` may
// have begun. It has no closing quote.
std::string OpenString(absl::string_view text, absl::string_view close);

// A value that is not quoted. Templates print some in Python's spelling.
std::optional<Json> ParseBareValue(absl::string_view text);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_CALL_READING_H_
