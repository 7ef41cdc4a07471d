#include "scheduler/text/tools/tools_as_text.h"

#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/json.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kHowToCall = R"(To call one, write this:
<tool_call>
{"name": NAME, "arguments": {ARGUMENTS}}
</tool_call>
Its result then comes in <tool_response> tags. If you need no tool, just answer.)";

void AddParagraph(absl::string_view paragraph, std::string& text) {
  absl::StrAppend(&text, text.empty() ? "" : "\n\n", paragraph);
}

std::string TextOf(const model::ToolCall& call) {
  return absl::StrCat("<tool_call>\n{\"name\": ", DumpJson(call.name),
                      ", \"arguments\": ",
                      call.arguments_json.empty() ? "{}" : call.arguments_json,
                      "}\n</tool_call>");
}

}  // namespace

std::vector<model::ChatMessage> WithToolsAsText(
    std::span<const model::ChatMessage> messages,
    absl::string_view tools_json) {
  std::vector<model::ChatMessage> rewritten;
  if (messages.empty() || messages.front().role != "system")
    rewritten.push_back({.role = "system"});
  for (model::ChatMessage message : messages) {
    for (const model::ToolCall& call : std::exchange(message.tool_calls, {}))
      AddParagraph(TextOf(call), message.content);
    if (message.role == "tool") {
      message = {.role = "user",
                 .content = absl::StrCat("<tool_response>\n", message.content,
                                         "\n</tool_response>")};
    }
    // Some templates demand that the roles alternate.
    if (message.role == "user" && rewritten.back().role == "user") {
      AddParagraph(message.content, rewritten.back().content);
    } else {
      rewritten.push_back(std::move(message));
    }
  }
  AddParagraph(
      absl::StrCat("You have these tools:\n", tools_json, "\n", kHowToCall),
      rewritten.front().content);
  return rewritten;
}

}  // namespace psa::scheduler
