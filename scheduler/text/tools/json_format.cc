// Qwen 2.5 and 3, and without the tags Llama 3:
//   <tool_call>{"name": "f", "arguments": {"x": 1}}</tool_call>

#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

// Calls are apart by white space or semicolons.
std::optional<ParsedCalls> Parse(absl::string_view text,
                                 std::span<const Tool> /*tools*/) {
  ParsedCalls parsed;
  for (size_t start = 0; (start = text.find_first_not_of(" \t\r\n;")) !=
                         absl::string_view::npos;) {
    text.remove_prefix(start);
    if (!AddCall(ConsumeObject(text), parsed)) return std::nullopt;
  }
  if (parsed.calls.empty()) return std::nullopt;
  return parsed;
}

}  // namespace

constexpr ToolFormat kJsonToolFormat = {
    .open = "<tool_call>", .close = "</tool_call>", .parse = Parse};

}  // namespace psa::scheduler
