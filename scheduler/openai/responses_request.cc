#include "scheduler/openai/responses_request.h"

#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/utf8.h"
#include "scheduler/json_api/body.h"
#include "scheduler/json_api/constraints.h"
#include "scheduler/json_api/fields.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

void RejectUnsupported(const JsonField& body) {
  for (const char* name : {"previous_response_id", "conversation", "prompt"}) {
    if (!body[name]) continue;
    body[name].Reject(
        "is not supported, since this server stores nothing; send the whole "
        "conversation in `input`, and the prefix cache will skip what it has "
        "read");
  }
  AllowOnly(body["background"], false);
  AllowOnly(body["truncation"], "disabled");
  AllowOnly(body["top_logprobs"], 0);
  AllowOnly(body["context_management"], Json::array());
  AllowOnly(body["moderation"], nullptr);
  for (const JsonField& extra : body["include"].Items()) {
    if (*extra == "message.output_text.logprobs")
      extra.Reject("is not supported; /v1/chat/completions has `logprobs`");
  }
}

v1::ChatMessage& AddMessage(const std::string& role, v1::Chat& chat) {
  v1::ChatMessage& message = *chat.add_messages();
  message.set_role(role);
  return message;
}

// Items in a row make one message: a template wants an assistant's thoughts,
// text and calls together, and many take only one system message.
v1::ChatMessage& MessageToExtend(const std::string& role, v1::Chat& chat) {
  if (chat.messages().empty() || chat.messages().rbegin()->role() != role)
    return AddMessage(role, chat);
  return *chat.mutable_messages()->rbegin();
}

void ReadMessage(const JsonField& item, v1::Chat& chat) {
  std::string role(item["role"].String());
  if (role == "developer") role = "system";
  if (role != "system" && role != "user" && role != "assistant")
    item["role"].Reject("must be system, developer, user or assistant");
  item["content"].Require();
  AppendLine(ReadContent(item["content"]),
             *MessageToExtend(role, chat).mutable_content());
}

void ReadItem(const JsonField& item, v1::Chat& chat) {
  const absl::string_view type = item["type"].String("message");
  if (type == "message") {
    ReadMessage(item, chat);
  } else if (type == "reasoning") {
    const JsonField parts =
        item[item["content"]->empty() ? "summary" : "content"];
    AppendLine(ReadContent(parts),
               *MessageToExtend("assistant", chat).mutable_reasoning());
  } else if (type == "function_call" || type == "custom_tool_call") {
    v1::ToolCall& call = *MessageToExtend("assistant", chat).add_tool_calls();
    call.set_id(std::string(item["call_id"].String()));
    call.set_name(FunctionName(item));
    call.set_arguments_json(type == "function_call"
                                ? Text(item["arguments"])
                                : CustomArguments(Text(item["input"])));
  } else if (type == "function_call_output" ||
             type == "custom_tool_call_output") {
    v1::ChatMessage& message = AddMessage("tool", chat);
    message.set_tool_call_id(std::string(item["call_id"].String()));
    item["output"].Require();
    message.set_content(ReadToolOutput(item["output"]));
  } else if (type == "item_reference") {
    item.Reject(
        "refers to a stored item, but this server stores nothing; set `store: "
        "false`, so that the client sends whole items");
  } else {
    item.Reject(absl::StrCat("has the type ", Excerpt(type),
                             ", but only messages, reasoning, and the calls "
                             "and outputs of function and custom tools are "
                             "supported"));
  }
}

void ReadInput(const JsonField& body, v1::Chat& chat) {
  if (const std::string instructions = Text(body["instructions"]);
      !instructions.empty())
    AddMessage("system", chat).set_content(instructions);
  const JsonField input = body["input"];
  input.Require();
  if (input->is_string())
    return AddMessage("user", chat).set_content(Text(input));
  for (const JsonField& item : input.Items(kMaxMessages)) ReadItem(item, chat);
  if (chat.messages().empty()) input.Reject("is empty");
}

OfferedTools ReadTools(const JsonField& body, v1::Chat& chat) {
  ReadToolChoice(body, chat);
  if (!chat.tool_choice().name().empty() && body["tool_choice"]["namespace"])
    chat.mutable_tool_choice()->set_name(FunctionName(body["tool_choice"]));
  OfferedTools offered = ReadResponsesTools(body["tools"]);
  if (!offered.functions.empty())
    chat.set_tools_json(DumpJson(offered.functions));
  return offered;
}

ResponsesRequest ReadRequest(const JsonField& body) {
  RejectUnsupported(body);
  ResponsesRequest request = {
      .style = {.stream = body["stream"].Bool(false),
                .parallel_tool_calls = body["parallel_tool_calls"].Bool(true)}};
  ReadCommonOptions(body, request.prompt);
  ReadStop(body["stop"], request.prompt);
  ReadStructuredOutput(body, body["text"]["format"], request.prompt);
  if (const JsonField most = body["max_output_tokens"])
    request.prompt.set_max_tokens(most.Integer({}, 1, kMaxInt));
  v1::Chat& chat = *request.prompt.mutable_chat();
  ReadInput(body, chat);
  ReadTemplateVariables(body, body["reasoning"]["effort"], /*thinks=*/{}, chat);

  OfferedTools offered = ReadTools(body, chat);
  request.tools = std::move(offered.by_function);
  request.settings = {
      {"tools", std::move(offered.listed)},
      {"tool_choice",
       body["tool_choice"] ? *body["tool_choice"] : Json("auto")},
      {"parallel_tool_calls", request.style.parallel_tool_calls}};
  for (const char* name :
       {"instructions", "max_output_tokens", "temperature", "text", "top_p"})
    request.settings[name] = *body[name];
  return request;
}

}  // namespace

absl::StatusOr<ResponsesRequest> ParseResponsesRequest(absl::string_view body) {
  return ReadBody(body, ReadRequest);
}

}  // namespace psa::scheduler
