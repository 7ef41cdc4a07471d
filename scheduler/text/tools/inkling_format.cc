// Inkling 2. A call is a message, whose header may name the function too:
//   <|message_model|>f<|content_invoke_tool_json|>{"name":"f","args":{"x":1}}

#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kOpen = "<|content_invoke_tool_json|>";

bool Scan(CallSource source, ScannedCalls& found) {
  return kJsonToolFormat.scan(source, found);
}

}  // namespace

constexpr ToolFormat kInklingToolFormat = {
    .sign = kOpen,
    .open = kOpen,
    .close = "<|end_message|>",
    .scan = Scan,
    .spelling = {.before_name = "<|message_model|>",
                 .after_name = R"(","args":)",
                 .after_arguments = "}<|end_message|>",
                 .separator = "",
                 .between_names = R"(<|content_invoke_tool_json|>{"name":")"}};

}  // namespace psa::scheduler
