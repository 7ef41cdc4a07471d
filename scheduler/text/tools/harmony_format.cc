// gpt-oss's Harmony. A call is a message whose header names a function, before
// or after its channel. Messages to the user may come first.
//   <|channel|>commentary to=functions.f <|constrain|>json<|message|>{"x": 1}

#include "absl/strings/str_cat.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

std::optional<ParsedCalls> Parse(absl::string_view text,
                                 std::span<const Tool> /*tools*/) {
  ParsedCalls parsed;
  while (std::optional<absl::string_view> header =
             ConsumeUntil("<|message|>", text)) {
    if (ConsumeUntil("to=functions.", *header)) {
      const absl::string_view name =
          header->substr(0, header->find_first_of(" <"));
      if (!AddCall(name, ConsumeObject(text), parsed)) return std::nullopt;
      continue;
    }
    const absl::string_view message = text.substr(0, text.find("<|end|>"));
    text.remove_prefix(message.size());
    absl::StrAppend(&parsed.text, parsed.text.empty() ? "" : "\n", message);
  }
  if (parsed.calls.empty() && parsed.text.empty()) return std::nullopt;
  return parsed;
}

}  // namespace

constexpr ToolFormat kHarmonyToolFormat = {.sign = "<|channel|>commentary",
                                           .inner_tags = {"<|constrain|>"},
                                           .parse = Parse};

}  // namespace psa::scheduler
