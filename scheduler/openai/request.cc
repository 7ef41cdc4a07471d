#include "scheduler/openai/request.h"

#include <algorithm>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "scheduler/json_api/body.h"
#include "scheduler/json_api/constraints.h"
#include "scheduler/json_api/fields.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// Fields of OpenAI, vLLM and llama.cpp that would change the result, each with
// the value that changes nothing. Fields that no one lists are ignored.
constexpr char kUnsupported[] = R"({
  "functions": [], "function_call": "none", "web_search_options": null,
  "audio": null, "modalities": ["text"], "documents": [], "prompt_embeds": null,
  "suffix": "", "prompt_logprobs": null,
  "chat_template": null,
  "truncate_prompt_tokens": null, "skip_special_tokens": true,
  "include_stop_str_in_output": false,
  "post_sampling_probs": false, "structural_tag": null,
  "return_tokens_as_token_ids": false
})";

void RejectUnsupported(const JsonField& body, const AnswerStyle& style) {
  static const Json* const table = new Json(*ParseJson(kUnsupported));
  for (const auto& entry : table->items())
    AllowOnly(body[entry.key()], entry.value());
  AllowOnly(body["best_of"], style.n);
  AllowOnly(body["add_special_tokens"],
            style.endpoint == Endpoint::kCompletions);
}

void ReadMaxTokens(const JsonField& body, AnswerStyle& style,
                   v1::GenerateRequest& request) {
  const bool chat = style.endpoint == Endpoint::kChat;
  constexpr int kCompletionsDefault = 16;
  constexpr int kUnlimited = -1;
  const JsonField field = body["max_completion_tokens"]
                              .Or(body["max_tokens"])
                              .Or(body["n_predict"]);
  const int64_t count = field.Integer(chat ? kUnlimited : kCompletionsDefault,
                                      kUnlimited, kMaxInt);
  if (count == 0 && chat) field.Reject("must be at least 1");
  style.prefill_only = count == 0;
  if (count != kUnlimited) request.set_max_tokens(std::max<int64_t>(count, 1));
}

void ReadLogprobs(const JsonField& body, Endpoint endpoint,
                  v1::GenerateRequest& request) {
  const JsonField logprobs = body["logprobs"];
  if (endpoint == Endpoint::kCompletions && logprobs->is_number()) {
    return request.set_logprobs(logprobs.Integer(0, 0, kMaxLogprobs));
  }
  const JsonField top = body["top_logprobs"];
  const int64_t alternatives = top.Integer(0, 0, kMaxLogprobs);
  if (logprobs.Bool(false)) {
    request.set_logprobs(alternatives);
  } else if (alternatives > 0) {
    top.Reject("needs `logprobs` to be true");
  }
  // llama.cpp's name for both.
  const int64_t n_probs = body["n_probs"].Integer(0, 0, kMaxLogprobs);
  if (n_probs > 0 && !top) request.set_logprobs(n_probs);
}

void ReadToolCall(const JsonField& field, v1::ToolCall& call) {
  const JsonField function = field["function"];
  call.set_name(std::string(function["name"].String()));
  call.set_id(Text(field["id"]));
  const JsonField arguments = function["arguments"];
  const std::string text =
      arguments->is_object() ? DumpJson(*arguments) : Text(arguments);
  call.set_arguments_json(text.empty() ? "{}" : text);
}

void ReadMessage(const JsonField& field, v1::ChatMessage& message) {
  message.set_role(std::string(field["role"].String()));
  if (message.role() != "assistant") field["content"].Require();
  message.set_content(message.role() == "tool"
                          ? ReadToolOutput(field["content"])
                          : ReadContent(field["content"]));
  message.set_name(Text(field["name"]));
  message.set_reasoning(
      Text(field["reasoning_content"].Or(field["reasoning"])));
  message.set_tool_call_id(Text(field["tool_call_id"]));
  for (const JsonField& call : field["tool_calls"].Items(kMaxMessages)) {
    ReadToolCall(call, *message.add_tool_calls());
  }
  for (const char* name : {"audio", "images", "function_call"}) {
    if (!field[name]->empty()) {
      field[name].Reject("is not supported");
    }
  }
}

void ReadChat(const JsonField& body, v1::Chat& chat) {
  body["messages"].Require();
  for (const JsonField& message : body["messages"].Items(kMaxMessages)) {
    ReadMessage(message, *chat.add_messages());
  }

  ReadToolChoice(body, chat);
  if (body["tools"]) chat.set_tools_json(DumpJson(*body["tools"]));
  ReadTemplateVariables(body, body["reasoning_effort"], /*thinks=*/{}, chat);
  chat.set_continue_final_message(body["continue_final_message"].Bool(false));
  if (const JsonField add = body["add_generation_prompt"])
    chat.set_add_generation_prompt(add.Bool());
}

// `prompt` is a text, token ids, or a list of either.
std::vector<v1::GenerateRequest> ReadPrompts(
    const JsonField& prompt, const v1::GenerateRequest& options) {
  std::vector<v1::GenerateRequest> requests;
  const auto add = [&](const JsonField& one) {
    v1::GenerateRequest& request = requests.emplace_back(options);
    if (!one->is_array()) return request.set_text(std::string(one.String()));
    const std::vector<int32_t> ids = TokenIds(one);
    request.mutable_tokens()->mutable_ids()->Add(ids.begin(), ids.end());
  };
  if (prompt->is_array() && !prompt->empty() && !prompt->front().is_number()) {
    for (const JsonField& one : prompt.Items(kMaxChoices)) add(one);
  } else {
    add(prompt);
  }
  return requests;
}

OpenAiRequest ReadRequest(Endpoint endpoint, const JsonField& body) {
  v1::GenerateRequest options;
  ReadCommonOptions(body, options);
  ReadStop(body["stop"], options);
  ReadLogprobs(body, endpoint, options);
  ReadStructuredOutput(body, body["response_format"], options);
  options.set_echo(body["echo"].Bool(false));

  OpenAiRequest request;
  request.style = {
      .endpoint = endpoint,
      .n = static_cast<int>(
          body["n"].Or(body["n_cmpl"]).Integer(1, 1, kMaxChoices)),
      .stream = body["stream"].Bool(false),
      .include_usage = body["stream_options"]["include_usage"].Bool(false),
      .logprobs = options.has_logprobs(),
      .parallel_tool_calls = body["parallel_tool_calls"].Bool(true)};
  ReadMaxTokens(body, request.style, options);
  RejectUnsupported(body, request.style);

  if (endpoint == Endpoint::kChat) {
    ReadChat(body, *options.mutable_chat());
    request.prompts.push_back(std::move(options));
  } else {
    request.prompts = ReadPrompts(body["prompt"], options);
  }
  if (std::ssize(request.prompts) * request.style.n > kMaxChoices) {
    body["n"].Reject(
        absl::StrCat("times the number of prompts is more than ", kMaxChoices));
  }
  return request;
}

}  // namespace

absl::StatusOr<OpenAiRequest> ParseOpenAiRequest(Endpoint endpoint,
                                                 absl::string_view body) {
  return ReadBody(
      body, [&](const JsonField& root) { return ReadRequest(endpoint, root); });
}

absl::StatusOr<v1::Chat> ParseChat(absl::string_view body) {
  return ReadBody(body, [](const JsonField& root) {
    v1::Chat chat;
    ReadChat(root, chat);
    return chat;
  });
}

absl::StatusOr<v1::TokenizeRequest> ParseTokenizeRequest(
    absl::string_view body) {
  return ReadBody(body, [](const JsonField& root) {
    v1::TokenizeRequest request;
    if (root["messages"]) {
      ReadChat(root, *request.mutable_chat());
      return request;
    }
    // vLLM's names, then llama.cpp's, where the default is no BOS.
    const JsonField text = root["content"].Or(root["prompt"]);
    request.set_text(std::string(text.String()));
    request.set_add_bos(root["add_special_tokens"]
                            .Or(root["add_special"])
                            .Bool(!root["content"]));
    return request;
  });
}

absl::StatusOr<v1::DetokenizeRequest> ParseDetokenizeRequest(
    absl::string_view body) {
  return ReadBody(body, [](const JsonField& root) {
    const std::vector<int32_t> ids = TokenIds(root["tokens"]);
    v1::DetokenizeRequest request;
    request.mutable_tokens()->Add(ids.begin(), ids.end());
    return request;
  });
}

}  // namespace psa::scheduler
