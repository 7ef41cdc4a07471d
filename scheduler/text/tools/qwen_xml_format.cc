// Qwen3-Coder and Qwen3.5, with each tag and value on a line of its own:
//   <tool_call><function=f><parameter=x>1</parameter></function></tool_call>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/strip.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

bool ConsumeTag(absl::string_view tag, absl::string_view& text) {
  text = absl::StripLeadingAsciiWhitespace(text);
  return absl::ConsumePrefix(&text, tag);
}

Json ValueOf(absl::string_view text, const std::string& parameter,
             const Tool& tool) {
  text = absl::StripSuffix(absl::StripPrefix(text, "\n"), "\n");
  const std::optional<Json> value = ParseBareValue(text);
  if (!value) return std::string(text);
  if (value->is_null() &&
      std::ranges::count(tool.nullable_parameters, parameter) > 0)
    return nullptr;
  if (std::ranges::count(tool.string_parameters, parameter) > 0)
    return std::string(text);
  return *value;
}

std::optional<ParsedCalls> Parse(absl::string_view text,
                                 std::span<const Tool> tools) {
  // These models sometimes fall back on their forerunners' form.
  if (!ConsumeTag("<function=", text))
    return kJsonToolFormat.parse(text, tools);
  const std::string name(ConsumeUntil(">", text).value_or(""));
  const auto tool = std::ranges::find(tools, name, &Tool::name);
  const Tool unknown;
  Json arguments = Json::object();
  while (ConsumeTag("<parameter=", text)) {
    const std::string parameter(ConsumeUntil(">", text).value_or(""));
    const std::optional<absl::string_view> value =
        ConsumeUntil("</parameter>", text);
    if (!value) return std::nullopt;
    arguments[parameter] =
        ValueOf(*value, parameter, tool == tools.end() ? unknown : *tool);
  }
  ParsedCalls parsed;
  if (absl::StripAsciiWhitespace(text) != "</function>" ||
      !AddCall(name, arguments, parsed))
    return std::nullopt;
  return parsed;
}

}  // namespace

constexpr ToolFormat kQwenXmlToolFormat = {.sign = "<parameter=",
                                           .open = "<tool_call>",
                                           .close = "</tool_call>",
                                           .parse = Parse};

}  // namespace psa::scheduler
