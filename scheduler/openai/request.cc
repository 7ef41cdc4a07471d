#include "scheduler/openai/request.h"

#include <algorithm>
#include <limits>
#include <optional>
#include <string>
#include <utility>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/attention_mode.h"
#include "base/status_macros.h"
#include "base/text/file_kind.h"
#include "base/text/json_field.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

constexpr int64_t kMaxInt = std::numeric_limits<int32_t>::max();

// Fields of OpenAI, vLLM and llama.cpp that would change the result, each with
// the value that changes nothing. Fields that no one lists are ignored.
constexpr char kUnsupported[] = R"({
  "response_format": {"type": "text"}, "json_schema": null, "grammar": "",
  "structured_outputs": null, "guided_json": null, "guided_regex": null,
  "guided_choice": null, "guided_grammar": null,
  "functions": [], "function_call": "none", "web_search_options": null,
  "audio": null, "modalities": ["text"], "documents": [], "prompt_embeds": null,
  "echo": false, "suffix": "", "prompt_logprobs": null,
  "chat_template": null, "continue_final_message": false,
  "truncate_prompt_tokens": null, "skip_special_tokens": true,
  "include_stop_str_in_output": false, "stop_token_ids": [], "min_tokens": 0,
  "allowed_token_ids": null, "bad_words": [], "logits_processors": [],
  "use_beam_search": false, "length_penalty": 1, "lora": [],
  "typical_p": 1, "mirostat": 0, "dry_multiplier": 0, "xtc_probability": 0,
  "dynatemp_range": 0, "top_n_sigma": -1, "tfs_z": 1, "n_indent": 0,
  "post_sampling_probs": false, "structural_tag": null,
  "return_tokens_as_token_ids": false
})";

// Empty if the field is absent.
std::string Text(const JsonField& field) {
  return std::string(field.String(""));
}

std::vector<int32_t> TokenIds(const JsonField& field) {
  const auto is_id = [](const Json& id) {
    return id.is_number_unsigned() && id.get<uint64_t>() <= kMaxInt;
  };
  if (field->is_array() && std::all_of(field->begin(), field->end(), is_id))
    return field->get<std::vector<int32_t>>();
  field.Require();
  field.Reject("must be an array of token ids");
  return {};
}

void RejectUnsupported(const JsonField& body, const AnswerStyle& style) {
  static const Json* const table = new Json(*ParseJson(kUnsupported));
  const auto allow_only = [&](const std::string& name, const Json& neutral) {
    const JsonField field = body[name];
    if (!field || *field == neutral) return;
    field.Reject(neutral.is_null()
                     ? "is not supported"
                     : "is not supported, other than as " + DumpJson(neutral));
  };
  for (const auto& entry : table->items())
    allow_only(entry.key(), entry.value());
  allow_only("best_of", style.n);
  allow_only("add_special_tokens", style.endpoint == Endpoint::kCompletions);
}

void ReadLogitBias(const JsonField& biases, v1::SamplingOptions& sampling) {
  if (biases->empty()) return;  // llama.cpp's clients send [].
  for (const JsonField& bias : biases.Members()) {
    int32_t token = 0;
    if (!absl::SimpleAtoi(bias.key(), &token)) {
      return biases.Reject("must have token ids as its keys");
    }
    if (bias) (*sampling.mutable_logit_bias())[token] = bias.Number();
  }
}

void ReadSeed(const JsonField& seed, v1::SamplingOptions& sampling) {
  if (!seed) return;
  if (!seed->is_number_integer()) return seed.Reject("must be an integer");
  // To vLLM and llama.cpp, -1 is a random seed.
  if (seed->is_number_unsigned() || *seed != -1) {
    sampling.set_seed(seed->get<uint64_t>());
  }
}

// llama.cpp's penalty counts the last 64 tokens, and vLLM's counts all.
void ReadPenaltyWindow(const JsonField& body, v1::SamplingOptions& sampling) {
  constexpr int kLlamaCppDefault = 64, kAll = -1;
  const bool as_llama_cpp = body["repeat_penalty"] &&
                            !body["repetition_penalty"] &&
                            sampling.repetition_penalty() != 1;
  const int64_t last_n = body["repeat_last_n"].Integer(
      as_llama_cpp ? kLlamaCppDefault : kAll, kAll, kMaxInt);
  if (last_n != kAll) sampling.set_penalty_last_n(last_n);
}

void ReadSampling(const JsonField& body, v1::SamplingOptions& sampling) {
  using Options = v1::SamplingOptions;
  constexpr std::pair<const char*, void (Options::*)(float)> kNumbers[] = {
      {"temperature", &Options::set_temperature},
      {"top_p", &Options::set_top_p},
      {"min_p", &Options::set_min_p},
      {"presence_penalty", &Options::set_presence_penalty},
      {"frequency_penalty", &Options::set_frequency_penalty},
      {"repeat_penalty", &Options::set_repetition_penalty},
      {"repetition_penalty", &Options::set_repetition_penalty},
  };
  for (const auto& [name, set] : kNumbers) {
    if (body[name]) (sampling.*set)(body[name].Number());
  }
  if (body["top_k"])
    sampling.set_top_k(
        std::max<int64_t>(body["top_k"].Integer(0, -1, kMaxInt), 0));
  if (sampling.has_top_p() && sampling.top_p() == 0) {
    // The smallest nucleus is the likeliest token.
    sampling.clear_top_p();
    sampling.set_top_k(1);
  }
  ReadPenaltyWindow(body, sampling);
  ReadSeed(body["seed"], sampling);
  ReadLogitBias(body["logit_bias"], sampling);
}

void ReadAttention(const JsonField& field, v1::AttentionOptions& attention) {
  // This object is our own, so an unknown key is a mistake.
  constexpr absl::string_view kKeys[] = {"mode", "threshold", "top_k_blocks",
                                         "prefill", "prefill_threshold"};
  for (const JsonField& member : field.Members()) {
    if (std::ranges::count(kKeys, member.key()) == 0)
      member.Reject("is not " + JoinChoices(kKeys));
  }
  if (const JsonField name = field["mode"]) {
    if (const auto mode = ParseAttentionMode(name.String())) {
      attention.set_mode(static_cast<v1::AttentionMode>(*mode));
    } else {
      name.Reject("must be " + AttentionModeChoices());
    }
  }
  if (field["threshold"]) attention.set_threshold(field["threshold"].Number());
  if (field["top_k_blocks"])
    attention.set_top_k_blocks(field["top_k_blocks"].Count());
  if (const JsonField name = field["prefill"]) {
    if (const auto mode = ParsePrefillMode(name.String())) {
      attention.set_prefill(static_cast<v1::PrefillMode>(*mode));
    } else {
      name.Reject("must be " + PrefillModeChoices());
    }
  }
  if (const JsonField threshold = field["prefill_threshold"])
    attention.set_prefill_threshold(threshold.Number());
}

void ReadStop(const JsonField& stop, v1::GenerateRequest& request) {
  const auto add = [&request](const JsonField& field) {
    // A form's blank box arrives as "".
    if (!field.String().empty()) request.add_stop(Text(field));
  };
  if (stop->is_string()) return add(stop);
  for (const JsonField& field : stop.Items(kMaxStopStrings)) add(field);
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

std::string ReadContent(const JsonField& content) {
  if (!content->is_array()) return Text(content);
  std::string text;
  absl::string_view separator;
  for (const JsonField& part : content.Items(kMaxMessages)) {
    const absl::string_view type = part["type"].String();
    if (type != "text" && type != "refusal") {
      part.Reject(absl::StrCat("has the type ", Excerpt(type),
                               ", but only text is supported"));
      break;
    }
    absl::StrAppend(&text, std::exchange(separator, "\n"), part[type].String());
  }
  return text;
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
  message.set_content(ReadContent(field["content"]));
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

  const JsonField choice = body["tool_choice"];
  if (choice && *choice != "auto" && *choice != "none") {
    choice.Reject(R"(is not supported, other than as "auto" or "none")");
  }
  if (body["tools"] && !(choice && *choice == "none")) {
    chat.set_tools_json(DumpJson(*body["tools"]));
  }

  const JsonField given = body["chat_template_kwargs"];
  Json variables = given.Members().empty() ? Json::object() : *given;
  if (const JsonField effort = body["reasoning_effort"]) {
    variables.emplace("reasoning_effort", Text(effort));
    if (*effort == "none") variables.emplace("enable_thinking", false);
  }
  if (!variables.empty()) chat.set_variables_json(DumpJson(variables));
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

// Names what people send by mistake, and what to do about it.
std::optional<std::string> DescribeIfNotJson(absl::string_view text) {
  if (const auto kind = DescribeIfNotText(text))
    return absl::StrCat(*kind, ", and send JSON");
  if (absl::StrContains(text.substr(0, 4), '\0'))
    return "UTF-16 or UTF-32; send it as UTF-8";
  if (absl::StartsWith(text, "--"))
    return "a multipart form; send one JSON object, with any file's text in it";
  if (const size_t valid = ValidUtf8Length(text); valid < text.size()) {
    return absl::StrCat("not UTF-8 at byte ", valid + 1,
                        "; send it as UTF-8, and not in a Windows code page");
  }
  if (absl::StartsWith(text, "'{"))
    return "an object in single quotes, which Windows' cmd passes on; put the "
           "body in a file, and give curl -d @FILE";
  if (absl::StartsWith(text, "{'"))
    return "a Python dict; send what json.dumps makes of it";
  const size_t name = text.find_first_not_of("abcdefghijklmnopqrstuvwxyz_");
  if (name > 0 && name != text.npos && text[name] == '=')
    return "a form; send one JSON object, as with json= in Python's requests";
  return std::nullopt;
}

// Gives `read` the body's object, and returns what it makes or the first error.
template <typename Read>
auto ReadBody(absl::string_view text, const Read& read)
    -> absl::StatusOr<decltype(read(std::declval<JsonField>()))> {
  const absl::StatusOr<JsonField> body = JsonField::Parse(text, kJsonLimits);
  if (!body.ok()) {
    const std::optional<std::string> kind = DescribeIfNotJson(text);
    return kind ? absl::InvalidArgumentError("invalid JSON: this is " + *kind)
                : body.status();
  }
  if (!(*body)->is_object())
    return absl::InvalidArgumentError("the body must be a JSON object");
  auto result = read(*body);
  PSA_RETURN_IF_ERROR(body->status());
  return result;
}

OpenAiRequest ReadRequest(Endpoint endpoint, const JsonField& body) {
  v1::GenerateRequest options;
  ReadSampling(body, *options.mutable_sampling());
  ReadAttention(body["attention"], *options.mutable_attention());
  ReadStop(body["stop"], options);
  ReadLogprobs(body, endpoint, options);
  options.set_ignore_eos(body["ignore_eos"].Bool(false));
  options.set_cache_salt(Text(body["cache_salt"]));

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
