#include "scheduler/anthropic/request.h"

#include <string>
#include <utility>

#include "absl/strings/match.h"
#include "scheduler/json_api/body.h"
#include "scheduler/json_api/constraints.h"
#include "scheduler/json_api/fields.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

void ReadSystem(const JsonField& system, v1::Chat& chat) {
  std::string text = system->is_array() ? "" : Text(system);
  if (system->is_array()) {
    for (const JsonField& block : system.Items(kMaxMessages)) {
      // Claude Code sends this first. It is not meant for the model, and as it
      // changes, it would defeat the prefix cache.
      const absl::string_view line = ReadTextPart(block);
      if (!absl::StartsWith(line, "x-anthropic-billing-header:"))
        AppendLine(line, text);
    }
  }
  if (text.empty()) return;
  v1::ChatMessage& message = *chat.add_messages();
  message.set_role("system");
  message.set_content(std::move(text));
}

void ReadToolUse(const JsonField& block, v1::ToolCall& call) {
  call.set_id(std::string(block["id"].String()));
  call.set_name(std::string(block["name"].String()));
  if (!block["input"]->is_object()) block["input"].Reject("must be an object");
  call.set_arguments_json(DumpJson(*block["input"]));
}

void ReadToolResult(const JsonField& block, v1::ChatMessage& message) {
  message.set_role("tool");
  message.set_tool_call_id(std::string(block["tool_use_id"].String()));
  // Templates have no other way to tell.
  message.set_content((block["is_error"].Bool(false) ? "Error: " : "") +
                      ReadToolOutput(block["content"]));
}

// Each of a user's tool results becomes a message, ahead of the user's text.
void ReadMessage(const JsonField& field, v1::Chat& chat) {
  v1::ChatMessage message;
  message.set_role(std::string(field["role"].String()));
  const bool from_user = message.role() == "user";
  const bool from_model = message.role() == "assistant";
  if (!from_user && !from_model && message.role() != "system")
    field["role"].Reject("must be user, assistant or system");
  const JsonField content = field["content"];
  if (!content->is_array()) {
    message.set_content(std::string(content.String()));
    *chat.add_messages() = std::move(message);
    return;
  }
  bool has_results = false;
  for (const JsonField& block : content.Items(kMaxMessages)) {
    const absl::string_view type = block["type"].String();
    if (from_user && type == "tool_result") {
      ReadToolResult(block, *chat.add_messages());
      has_results = true;
    } else if (from_model && type == "tool_use") {
      ReadToolUse(block, *message.add_tool_calls());
    } else if (from_model && type == "thinking") {
      AppendLine(block["thinking"].String(), *message.mutable_reasoning());
    } else if (type != "redacted_thinking") {
      AppendLine(ReadTextPart(block), *message.mutable_content());
    }
  }
  if (!has_results || !message.content().empty())
    *chat.add_messages() = std::move(message);
}

void ReadTools(const JsonField& body, v1::Chat& chat) {
  ReadToolChoice(body, chat);
  Json tools = Json::array();
  for (const JsonField& tool : body["tools"].Items()) {
    // The others are those that Anthropic defines or runs.
    AllowOnly(tool["type"], "custom");
    tools.push_back(FunctionTool(tool, "input_schema"));
  }
  if (!tools.empty()) chat.set_tools_json(DumpJson(tools));
}

void ReadChat(const JsonField& body, v1::Chat& chat) {
  ReadSystem(body["system"], chat);
  const JsonField messages = body["messages"];
  messages.Require();
  for (const JsonField& message : messages.Items(kMaxMessages))
    ReadMessage(message, chat);
  if (messages->empty() || chat.messages().empty())
    return messages.Reject("is empty");
  const v1::ChatMessage& last = *chat.messages().rbegin();
  chat.set_continue_final_message(last.role() == "assistant" &&
                                  last.tool_calls().empty());
  ReadTools(body, chat);
  // In this API, a model thinks only if it is asked to.
  const bool thinks = body["thinking"]["type"].String("disabled") != "disabled";
  ReadTemplateVariables(body, body["output_config"]["effort"], thinks, chat);
}

MessagesRequest ReadRequest(const JsonField& body) {
  MessagesRequest request = {
      .style = {
          .stream = body["stream"].Bool(false),
          .parallel_tool_calls =
              !body["tool_choice"]["disable_parallel_tool_use"].Bool(false)}};
  ReadCommonOptions(body, request.prompt);
  ReadStop(body["stop_sequences"], request.prompt);
  request.prompt.set_max_tokens(body["max_tokens"].Integer({}, 1, kMaxInt));
  ReadChat(body, *request.prompt.mutable_chat());
  request.prompt.mutable_chat()->set_max_thinking_tokens(
      body["thinking"]["budget_tokens"].Integer(0, 0, kMaxInt));
  ReadStructuredOutput(
      body, body["output_config"]["format"].Or(body["output_format"]),
      request.prompt);
  AllowOnly(body["container"], nullptr);
  AllowOnly(body["mcp_servers"], Json::array());
  return request;
}

}  // namespace

absl::StatusOr<MessagesRequest> ParseMessagesRequest(absl::string_view body) {
  return ReadBody(body, ReadRequest);
}

absl::StatusOr<v1::TokenizeRequest> ParseCountTokensRequest(
    absl::string_view body) {
  return ReadBody(body, [](const JsonField& root) {
    v1::TokenizeRequest request;
    ReadChat(root, *request.mutable_chat());
    return request;
  });
}

}  // namespace psa::scheduler
