#include "scheduler/openai/request.h"

#include <algorithm>
#include <limits>
#include <string>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"
#include "base/text/utf8.h"
#include "nlohmann/json.hpp"
#include "scheduler/attention_mode.h"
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
  if (biases && biases->empty()) return;  // llama.cpp's clients send [].
  for (const std::string& key : biases.Keys()) {
    int32_t token = 0;
    if (!absl::SimpleAtoi(key, &token)) {
      return biases.Reject("must have token ids as its keys");
    }
    if (const auto bias = biases[key].Number()) {
      (*sampling.mutable_logit_bias())[token] = static_cast<float>(*bias);
    }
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
  const int64_t last_n = body["repeat_last_n"]
                             .Integer(kAll, kMaxInt)
                             .value_or(as_llama_cpp ? kLlamaCppDefault : kAll);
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
    if (const auto value = body[name].Number()) {
      (sampling.*set)(static_cast<float>(*value));
    }
  }
  sampling.set_top_k(
      std::max<int64_t>(body["top_k"].Integer(-1, kMaxInt).value_or(0), 0));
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
  for (const std::string& key : field.Keys()) {
    if (key != "mode" && key != "threshold" && key != "top_k_blocks") {
      field[key].Reject("is none of mode, threshold and top_k_blocks");
    }
  }
  if (const auto name = field["mode"].String()) {
    if (const auto mode = AttentionModeNamed(*name)) {
      attention.set_mode(*mode);
    } else {
      field["mode"].Reject(absl::StrCat("must be ", kAttentionModeNames));
    }
  }
  if (const auto threshold = field["threshold"].Number()) {
    attention.set_threshold(*threshold);
  }
  if (const auto blocks = field["top_k_blocks"].Integer(0, kMaxInt)) {
    attention.set_top_k_blocks(*blocks);
  }
}

void ReadStop(const JsonField& stop, v1::GenerateRequest& request) {
  const std::vector<JsonField> strings = stop && stop->is_string()
                                             ? std::vector{stop}
                                             : stop.Elements(kMaxStopStrings);
  for (const JsonField& field : strings) {
    // A form's blank box arrives as "".
    const std::string text = field.String().value_or("");
    if (!text.empty()) request.add_stop(text);
  }
}

void ReadMaxTokens(const JsonField& body, AnswerStyle& style,
                   v1::GenerateRequest& request) {
  const bool chat = style.endpoint == Endpoint::kChat;
  constexpr int kCompletionsDefault = 16;
  constexpr int kUnlimited = -1;
  const JsonField field = body["max_completion_tokens"]
                              .Or(body["max_tokens"])
                              .Or(body["n_predict"]);
  const int64_t count = field.Integer(kUnlimited, kMaxInt)
                            .value_or(chat ? kUnlimited : kCompletionsDefault);
  if (count == 0 && chat) field.Reject("must be at least 1");
  style.prefill_only = count == 0;
  if (count != kUnlimited) request.set_max_tokens(std::max<int64_t>(count, 1));
}

void ReadLogprobs(const JsonField& body, Endpoint endpoint,
                  v1::GenerateRequest& request) {
  const JsonField logprobs = body["logprobs"];
  if (endpoint == Endpoint::kCompletions && logprobs && logprobs->is_number()) {
    return request.set_logprobs(logprobs.Integer(0, kMaxLogprobs).value_or(0));
  }
  const JsonField top = body["top_logprobs"];
  const int64_t alternatives = top.Integer(0, kMaxLogprobs).value_or(0);
  if (logprobs.Bool().value_or(false)) {
    request.set_logprobs(alternatives);
  } else if (alternatives > 0) {
    top.Reject("needs `logprobs` to be true");
  }
  // llama.cpp's name for both.
  const int64_t n_probs = body["n_probs"].Integer(0, kMaxLogprobs).value_or(0);
  if (n_probs > 0 && !top) request.set_logprobs(n_probs);
}

std::string ReadContent(const JsonField& content) {
  if (!content || !content->is_array()) return content.String().value_or("");
  std::string text;
  absl::string_view separator;
  for (const JsonField& part : content.Elements(kMaxMessages)) {
    part["type"].Require();
    const std::string type = part["type"].String().value_or("");
    if (type != "text" && type != "refusal") {
      part.Reject(absl::StrCat("has the type ", Excerpt(type),
                               ", but only text is supported"));
      break;
    }
    part[type].Require();
    absl::StrAppend(&text, std::exchange(separator, "\n"),
                    part[type].String().value_or(""));
  }
  return text;
}

void ReadToolCall(const JsonField& field, v1::ToolCall& call) {
  const JsonField function = field["function"];
  function["name"].Require();
  call.set_id(field["id"].String().value_or(""));
  call.set_name(function["name"].String().value_or(""));
  const JsonField arguments = function["arguments"];
  const std::string text = arguments && arguments->is_object()
                               ? DumpJson(*arguments)
                               : arguments.String().value_or("");
  call.set_arguments_json(text.empty() ? "{}" : text);
}

void ReadMessage(const JsonField& field, v1::ChatMessage& message) {
  field["role"].Require();
  message.set_role(field["role"].String().value_or(""));
  if (message.role() != "assistant") field["content"].Require();
  message.set_content(ReadContent(field["content"]));
  message.set_name(field["name"].String().value_or(""));
  message.set_reasoning(
      field["reasoning_content"].Or(field["reasoning"]).String().value_or(""));
  message.set_tool_call_id(field["tool_call_id"].String().value_or(""));
  for (const JsonField& call : field["tool_calls"].Elements(kMaxMessages)) {
    ReadToolCall(call, *message.add_tool_calls());
  }
  for (const char* name : {"audio", "images", "function_call"}) {
    if (field[name] && !field[name]->empty()) {
      field[name].Reject("is not supported");
    }
  }
}

void ReadChat(const JsonField& body, v1::Chat& chat) {
  body["messages"].Require();
  for (const JsonField& message : body["messages"].Elements(kMaxMessages)) {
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
  Json variables = given.Keys().empty() ? Json::object() : *given;
  if (const auto effort = body["reasoning_effort"].String()) {
    variables.emplace("reasoning_effort", *effort);
    if (*effort == "none") variables.emplace("enable_thinking", false);
  }
  if (!variables.empty()) chat.set_variables_json(DumpJson(variables));
  if (const auto add = body["add_generation_prompt"].Bool()) {
    chat.set_add_generation_prompt(*add);
  }
}

// `prompt` is a text, token ids, or a list of either.
std::vector<v1::GenerateRequest> ReadPrompts(
    const JsonField& prompt, const v1::GenerateRequest& options) {
  prompt.Require();
  if (!prompt) return {};
  const bool is_list =
      prompt->is_array() && !prompt->empty() && !prompt->front().is_number();
  std::vector<v1::GenerateRequest> requests;
  for (const JsonField& one :
       is_list ? prompt.Elements(kMaxChoices) : std::vector{prompt}) {
    v1::GenerateRequest& request = requests.emplace_back(options);
    if (one && one->is_array()) {
      const std::vector<int32_t> ids = one.TokenIds();
      request.mutable_tokens()->mutable_ids()->Add(ids.begin(), ids.end());
    } else {
      request.set_text(one.String().value_or(""));
    }
  }
  return requests;
}

// Gives `read` the body's object, and returns what it makes or the first error.
template <typename Read>
auto ReadBody(absl::string_view text, const Read& read)
    -> absl::StatusOr<decltype(read(std::declval<JsonField>()))> {
  PSA_ASSIGN_OR_RETURN(const Json json, ParseJson(text));
  absl::Status error;
  auto result = read(JsonField(json, error));
  PSA_RETURN_IF_ERROR(error);
  return result;
}

OpenAiRequest ReadRequest(Endpoint endpoint, const JsonField& body) {
  v1::GenerateRequest options;
  ReadSampling(body, *options.mutable_sampling());
  ReadAttention(body["attention"], *options.mutable_attention());
  ReadStop(body["stop"], options);
  ReadLogprobs(body, endpoint, options);
  options.set_ignore_eos(body["ignore_eos"].Bool().value_or(false));
  options.set_cache_salt(body["cache_salt"].String().value_or(""));

  OpenAiRequest request;
  request.style = {
      .endpoint = endpoint,
      .n = static_cast<int>(
          body["n"].Or(body["n_cmpl"]).Integer(1, kMaxChoices).value_or(1)),
      .stream = body["stream"].Bool().value_or(false),
      .include_usage =
          body["stream_options"]["include_usage"].Bool().value_or(false),
      .logprobs = options.has_logprobs(),
      .parallel_tool_calls = body["parallel_tool_calls"].Bool().value_or(true)};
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
    text.Require();
    request.set_text(text.String().value_or(""));
    request.set_add_bos(root["add_special_tokens"]
                            .Or(root["add_special"])
                            .Bool()
                            .value_or(!root["content"]));
    return request;
  });
}

absl::StatusOr<v1::DetokenizeRequest> ParseDetokenizeRequest(
    absl::string_view body) {
  return ReadBody(body, [](const JsonField& root) {
    root["tokens"].Require();
    const std::vector<int32_t> ids = root["tokens"].TokenIds();
    v1::DetokenizeRequest request;
    request.mutable_tokens()->Add(ids.begin(), ids.end());
    return request;
  });
}

}  // namespace psa::scheduler
