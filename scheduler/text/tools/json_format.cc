// Qwen 2.5 and 3, and without the tags Llama 3:
//   <tool_call>{"name": "f", "arguments": {"x": 1}}</tool_call>

#include "absl/strings/ascii.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

// Calls are apart by white space or semicolons. SmolLM2 writes a list of them.
bool Scan(CallSource source, ScannedCalls& found) {
  absl::string_view& text = source.text;
  if (ConsumeTag("[", text)) {
    return ConsumeJsonCallList(text, found) &&
           absl::StripAsciiWhitespace(text).empty();
  }
  for (size_t start = 0; (start = text.find_first_not_of(" \t\r\n;")) !=
                         absl::string_view::npos;) {
    text.remove_prefix(start);
    if (!ConsumeJsonCall(text, found)) return false;
  }
  return !found.calls.empty();
}

}  // namespace

constexpr ToolFormat kJsonToolFormat = {
    .open = "<tool_call>",
    .close = "</tool_call>",
    .scan = Scan,
    .spelling = {.before_name = "<tool_call>\n{\"name\": \"",
                 .after_name = R"(", "arguments": )",
                 .after_arguments = "}\n</tool_call>",
                 .separator = "\n"}};

constexpr ToolFormat kLlamaToolFormat = {
    .sign = "<|start_header_id|>ipython",
    .open = "<tool_call>",
    .close = "</tool_call>",
    .scan = Scan,
    .spelling = {.before_name = R"({"name": ")",
                 .after_name = R"(", "parameters": )",
                 .after_arguments = "}",
                 .bare = true}};

}  // namespace psa::scheduler
