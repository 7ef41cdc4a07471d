// Mistral, from the oldest form to the newest:
//   [TOOL_CALLS][{"name": "f", "arguments": {"x": 1}, "id": "123456789"}]
//   [TOOL_CALLS]f[CALL_ID]123456789[ARGS]{"x": 1}
//   [TOOL_CALLS]f[ARGS]{"x": 1}[TOOL_CALLS]g[ARGS]{}

#include "absl/strings/ascii.h"
#include "absl/strings/strip.h"
#include "scheduler/limits.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kOpen = "[TOOL_CALLS]", kId = "[CALL_ID]",
                            kArguments = "[ARGS]";

std::optional<ParsedCalls> Parse(absl::string_view text,
                                 std::span<const Tool> /*tools*/) {
  ParsedCalls parsed;
  if (const auto list = ParseJson(text, kJsonLimits);
      list.ok() && list->is_array() && !list->empty()) {
    for (const Json& call : *list) {
      if (!AddCall(call, parsed)) return std::nullopt;
    }
    return parsed;
  }
  do {
    const absl::string_view head = ConsumeUntil(kArguments, text).value_or("");
    if (!AddCall(head.substr(0, head.find(kId)), ConsumeObject(text), parsed))
      return std::nullopt;
    text = absl::StripLeadingAsciiWhitespace(text);
  } while (absl::ConsumePrefix(&text, kOpen));
  parsed.text = std::string(text);
  return parsed;
}

}  // namespace

constexpr ToolFormat kMistralToolFormat = {.sign = kOpen,
                                           .open = kOpen,
                                           .inner_tags = {kId, kArguments},
                                           .parse = Parse,
                                           .id_length = 9};

}  // namespace psa::scheduler
