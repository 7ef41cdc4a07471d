// Mistral, from the oldest form to the newest:
//   [TOOL_CALLS][{"name": "f", "arguments": {"x": 1}, "id": "123456789"}]
//   [TOOL_CALLS]f[CALL_ID]123456789[ARGS]{"x": 1}
//   [TOOL_CALLS]f[ARGS]{"x": 1}[TOOL_CALLS]g[ARGS]{}

#include <string>

#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kOpen = "[TOOL_CALLS]", kId = "[CALL_ID]",
                            kArguments = "[ARGS]";

bool Scan(CallSource source, ScannedCalls& found) {
  absl::string_view& text = source.text;
  if (ConsumeTag("[", text)) {
    if (!ConsumeJsonCallList(text, found)) return false;
  } else {
    do {
      const absl::string_view head =
          ConsumeUntil(kArguments, text).value_or("");
      if (!ConsumeArguments(head.substr(0, head.find(kId)), text, found))
        return false;
    } while (ConsumeTag(kOpen, text));
  }
  found.text = std::string(text);
  return true;
}

}  // namespace

constexpr ToolFormat kMistralToolFormat = {
    .sign = kArguments,
    .open = kOpen,
    .inner_tags = {kId, kArguments},
    .scan = Scan,
    .id_length = 9,
    .spelling = {
        .before_name = kOpen, .after_name = kArguments, .separator = ""}};

constexpr ToolFormat kMistralListToolFormat = {
    .sign = kOpen,
    .open = kOpen,
    .inner_tags = {kId, kArguments},
    .scan = Scan,
    .id_length = 9,
    .spelling = {.prefix = "[TOOL_CALLS][",
                 .before_name = R"({"name": ")",
                 .after_name = R"(", "arguments": )",
                 .after_arguments = "}",
                 .separator = ", ",
                 .suffix = "]"}};

}  // namespace psa::scheduler
