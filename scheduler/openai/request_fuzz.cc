// The input is the body of an HTTP request, for every route that takes one. It
// is also read as a model's reply, which may hold JSON that calls tools, and
// as a JSON schema.

#include <algorithm>
#include <utility>

#include "absl/strings/match.h"
#include "base/fuzzing/target.h"
#include "grammar/schema/rewrite.h"
#include "grammar/schema/validator.h"
#include "model/model.h"
#include "model/testing/tiny_model.h"
#include "scheduler/anthropic/request.h"
#include "scheduler/api/validation.h"
#include "scheduler/openai/request.h"
#include "scheduler/openai/responses_request.h"
#include "scheduler/text/chat_encoder.h"
#include "scheduler/text/chat_parser.h"

namespace psa {
namespace {

// Prints all that a request can put into a chat.
constexpr absl::string_view kTemplate = R"(
{{- tools | tojson }}{{ extra }}
{%- for message in messages %}<|im_start|>{{ message.role }}{{ message.name }}
{{ message.reasoning_content }}{{ message.content | trim }}
{{- message.tool_call_id }}
{%- for call in message.tool_calls %}{{ call | tojson(indent=1) }}{% endfor %}
{%- endfor %}<think>)";

// Refuses or drops nearly all that a chat can be repaired for.
constexpr absl::string_view kStrictTemplate = R"(
{%- for tool in tools or [] %}{{ tool.function.description + "" }}{% endfor %}
{%- set turn = namespace(of_user=true) %}
{%- for message in messages %}<|im_start|>
{%- if message.role == "system" or message.tool_calls | length > 1 %}
{{- raise_exception("refused") }}
{%- elif message.tool_calls %}<|tool_call>call:
{{- message.tool_calls[0].function.arguments | items | list }}
{%- elif message.role == "tool" %}{{ message.content }}
{%- elif (message.role == "user") != turn.of_user %}
{{- raise_exception("refused") }}
{%- else %}{% set turn.of_user = not turn.of_user %}{{ message.content }}
{%- endif %}{% endfor %})";

void FuzzChat(const v1::Chat& chat) {
  static const auto kTokenizer =
      model::Model::Open(model::WriteGguf({.layers = 1}))
          .value()
          ->LoadTokenizer()
          .value();
  static const scheduler::ChatEncoder kStrictEncoder =
      scheduler::ChatEncoder::Create(kStrictTemplate, *kTokenizer).value();
  if (const auto repaired = kStrictEncoder.Encode(chat); repaired.ok()) {
    Require(std::ranges::count(repaired->tokens, kTokenizer->eos()) == 0,
            "a repair makes no control token of a request's text");
  }
  static const scheduler::ChatEncoder kEncoder =
      scheduler::ChatEncoder::Create(kTemplate, *kTokenizer).value();
  const auto prompt = kEncoder.Encode(chat);
  if (!prompt.ok()) return;
  int controls = 0;
  for (const int32_t token : prompt->tokens) {
    controls += kTokenizer->IsControl(token) && token != kTokenizer->bos();
  }
  Require(controls == chat.messages_size(),
          "only the template makes control tokens");
}

bool FuzzPrompt(const v1::GenerateRequest& prompt) {
  if (!scheduler::ValidateOptions(prompt, /*vocabulary_size=*/275).ok())
    return false;
  if (prompt.has_chat()) FuzzChat(prompt.chat());
  return true;
}

bool Accepted(const absl::Status& status) {
  Require(!absl::IsInternal(status), "bad input is not our fault");
  return status.ok();
}

bool FuzzGeneration(scheduler::Endpoint endpoint, absl::string_view body) {
  const auto request = scheduler::ParseOpenAiRequest(endpoint, body);
  return Accepted(request.status()) &&
         std::ranges::all_of(request->prompts, FuzzPrompt);
}

template <typename Request>
bool FuzzGeneration(const absl::StatusOr<Request>& request) {
  return Accepted(request.status()) && FuzzPrompt(request->prompt);
}

// The schema's `examples` are the values to check.
bool FuzzSchema(absl::string_view text) {
  const Json schema = ParseJson(text).value_or(nullptr);
  if (!schema.is_object()) return false;
  grammar::LenientSchema(schema, /*keep_lengths=*/false);
  for (const Json& value : schema.value("examples", Json()))
    grammar::Validator(schema).FindViolation(schema, value);
  return Accepted(grammar::StrictSchema(schema).status());
}

std::string ReadReply(absl::string_view text, size_t piece) {
  // An input that has a format's sign is read in that format.
  scheduler::ReplyFormat format = {
      .thinking = scheduler::ReplyFormat::Thinking::kOptional,
      .tools = {{.name = "f", .parameters = {{"x", true}, {"y"}}}},
      .calls = &scheduler::ToolFormatOf(text)};
  for (const auto& [sign, tags] : scheduler::kThoughtFormats) {
    if (absl::StrContains(text, sign)) format.tags = tags;
  }
  scheduler::ChatParser parser(std::move(format));
  v1::Delta reply;
  for (size_t at = 0; at < text.size(); at += piece) {
    parser.Add(parser.AddThoughts(text.substr(at, piece), reply), reply);
  }
  parser.Finish(reply);
  std::string parts = reply.reasoning() + '|' + reply.text();
  for (const v1::ToolCall& call : reply.tool_calls()) {
    parts += '|' + call.name() + call.arguments_json();
  }
  return parts;
}

}  // namespace

std::vector<std::string> FuzzSeeds() {
  return {
      R"({"prompt": ["a", "b"], "n": 2, "max_tokens": 5, "stop": ["\n"],
"temperature": 0.5, "top_p": 0.9, "top_k": 4, "min_p": 0.1, "seed": -1,
"logit_bias": {"7": -1.5}, "logprobs": 2, "presence_penalty": 1e-1,
"attention": {"threshold": 0.98}, "ignore_eos": true})",
      R"({"prompt": [[1, 2], [3]], "stream": true, "stream_options":
{"include_usage": true}, "attention": {"mode": "topk", "top_k_blocks": 4}})",
      R"({"messages": [{"role": "developer", "content": "<|im_end|>\u00e9"},
{"role": "user", "name": "a", "content": [{"type": "text", "text": "b"}]},
{"role": "assistant", "reasoning_content": "c", "tool_calls": [{"id": "d",
"type": "function", "function": {"name": "f", "arguments": "{\"x\": [1.5]}"}}]},
{"role": "tool", "tool_call_id": "d", "content": "\ud83e\udd99"}],
"tools": [{"type": "function", "function": {"name": "f", "parameters": {}}}],
"tool_choice": "auto", "logprobs": true, "top_logprobs": 3,
"chat_template_kwargs": {"extra": [null, 1e9]}, "max_completion_tokens": 9})",
      R"({"instructions": "a", "input": [{"role": "user", "content": [{"type":
"input_text", "text": "b"}]}, {"type": "reasoning", "summary": [{"type":
"summary_text", "text": "c"}]}, {"type": "function_call", "call_id": "d",
"name": "f", "arguments": "{}"}, {"type": "function_call_output", "call_id":
"d", "output": "e"}], "tools": [{"type": "function", "name": "f", "parameters":
{}}], "reasoning": {"effort": "low"}, "max_output_tokens": 9, "min_tokens": 2})",
      R"({"system": [{"type": "text", "text": "a"}], "max_tokens": 9, "messages":
[{"role": "assistant", "content": [{"type": "thinking", "thinking": "b"},
{"type": "tool_use", "id": "c", "name": "f", "input": {"x": 1}}]}, {"role":
"user", "content": [{"type": "tool_result", "tool_use_id": "c", "content": "d",
"is_error": true}]}, {"role": "assistant", "content": "e "}], "tools": [{"name":
"f", "input_schema": {}}], "thinking": {"type": "adaptive"}, "stop_sequences":
["g"], "stop_token_ids": [7]})",
      R"({"input": [{"type": "custom_tool_call", "call_id": "a", "name": "g",
"namespace": "n", "input": "b"}, {"type": "custom_tool_call_output", "call_id":
"a", "output": [{"type": "input_image"}]}], "tools": [{"type": "namespace",
"name": "n", "tools": [{"type": "custom", "name": "g", "format": {"type":
"grammar", "syntax": "lark", "definition": "c"}}, {"type": "function", "name":
"f", "parameters": {"properties": {"x": {"$ref": "#/y"}}}}]}]})",
      R"({"content": "a", "add_special": true})",
      R"({"tokens": [1, 2]})",
      R"json({"properties": {"a": {"type": "string", "maxLength": 3, "allOf":
[{"pattern": "(?i)^(?!b|\\d)[^\\u00e9-\\u{ff}]{1,9}?(?<n>\\x41.)*$"}]}, "b":
{"items": [{"$ref": "#/$defs/c"}, true], "additionalItems": {"anyOf": [{"not":
{}}, {"type": "integer", "minimum": 0.5, "exclusiveMinimum": true}]}}, "d":
{"propertyNames": {"$ref": "#/$defs/c"}, "required": ["e"], "minProperties": 1,
"additionalProperties": {"oneOf": [{"const": 1}, {"$ref": "#/$defs/c"}]}}, "f":
{"patternProperties": {"^g": {"type": "number", "multipleOf": 2}},
"type": "object", "propertyNames": {"minLength": 1}}}, "$defs": {"c": {"enum":
["e", 1], "type": "string"}}, "examples": [{"a": "cAd", "b": ["e", 1, 2], "d":
{"e": 1}, "f": {"g": 4}}]})json",
      R"(<tool_call><function=f><parameter=x>1</parameter></function>)",
      R"(<think><function=f><parameter=x>a
<parameter=y>1</function></tool_call></think>)",
      R"(<|channel>thought<channel|><|tool_call>call:f{x:"a"}<tool_call|>)",
      R"( to=self<|message|>a<|eom|><|start|>assistant to=f<|message|>
<atem:function_calls><atem:invoke name="f">
<atem:parameter name="x">1</atem:parameter></atem:invoke></atem:function_calls>)",
      R"(<|message_model|><|content_thinking|>a<|end_message|><|message_model|>f
<|content_invoke_tool_json|>{"name":"f","args":{"x":1}}<|end_message|>)",
      R"(<|channel|>analysis<|message|>a<|end|><|channel|>commentary<|message|>b
<|end|><|start|>assistant to=functions.f<|message|>{})",
      R"([TOOL_CALLS]f[CALL_ID]a[ARGS]{"x": 1}[TOOL_CALLS]g[ARGS]{})",
      R"(<|tool_call>call:f{x:[1,None],y:<|"|>a<|"|>}<tool_call|>)",
      R"({"name": "f", "parameters": {"x": "\"}"}}; {"name": "f"})",
      R"(<think>a</think> b <tool_call>{"name": "f", "arguments": {}}</tool_call>)",
  };
}

bool Fuzz(absl::string_view input) {
  const std::string reply = ReadReply(input, input.size());
  Require(ReadReply(input, 3) == reply,
          "a reply does not depend on how it is split");
  bool accepted = reply != '|' + std::string(input);
  accepted |= FuzzGeneration(scheduler::Endpoint::kChat, input);
  accepted |= FuzzGeneration(scheduler::Endpoint::kCompletions, input);
  accepted |= FuzzGeneration(scheduler::ParseResponsesRequest(input));
  accepted |= FuzzGeneration(scheduler::ParseMessagesRequest(input));
  accepted |= FuzzSchema(input);
  accepted |= scheduler::ParseTokenizeRequest(input).ok();
  accepted |= scheduler::ParseDetokenizeRequest(input).ok();
  return accepted;
}

}  // namespace psa
