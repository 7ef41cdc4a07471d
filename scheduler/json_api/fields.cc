#include "scheduler/json_api/fields.h"

#include <algorithm>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/attention_settings.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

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

// Fields of vLLM and llama.cpp that would change what is drawn, each with the
// value that changes nothing.
void RejectOtherSamplers(const JsonField& body) {
  static const Json* const table = new Json(*ParseJson(R"({
    "allowed_token_ids": null, "bad_words": [], "logits_processors": [],
    "use_beam_search": false, "length_penalty": 1, "lora": [],
    "typical_p": 1, "mirostat": 0, "dry_multiplier": 0, "xtc_probability": 0,
    "dynatemp_range": 0, "top_n_sigma": -1, "tfs_z": 1, "n_indent": 0
  })"));
  for (const auto& entry : table->items())
    AllowOnly(body[entry.key()], entry.value());
}

void ReadAttention(const JsonField& field, v1::AttentionOptions& attention) {
  // This object is our own, so an unknown key is a mistake.
  constexpr absl::string_view kKeys[] = {
      "mode",    "threshold",         "top_k_blocks",
      "prefill", "prefill_threshold", "max_error"};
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
  if (field["max_error"]) attention.set_max_error(field["max_error"].Number());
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

// The member of a part that has its text; empty if it is of another kind.
absl::string_view TextKeyOf(absl::string_view type) {
  constexpr absl::string_view kTextTypes[] = {
      "text", "input_text", "output_text", "reasoning_text", "summary_text"};
  if (type == "refusal") return type;
  return std::ranges::count(kTextTypes, type) > 0 ? "text" : "";
}

std::string JoinParts(const JsonField& content,
                      absl::FunctionRef<std::string(const JsonField&)> read) {
  if (!content->is_array()) return Text(content);
  std::string text;
  absl::string_view separator;
  for (const JsonField& part : content.Items(kMaxMessages))
    absl::StrAppend(&text, std::exchange(separator, "\n"), read(part));
  return text;
}

void ReadSpeculation(const JsonField& body, v1::GenerateRequest& request) {
  if (const JsonField field = body["speculate"]) {
    const absl::string_view name = field.String();
    if (name != "auto" && name != "off") field.Reject("must be auto or off");
    request.set_speculate(name == "off" ? v1::SPECULATION_OFF
                                        : v1::SPECULATION_AUTO);
  }
  request.set_prediction(ReadContent(body["prediction"]["content"]));
}

}  // namespace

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

void AllowOnly(const JsonField& field, const Json& neutral) {
  if (!field || *field == neutral) return;
  field.Reject(neutral.is_null()
                   ? "is not supported"
                   : "is not supported, other than as " + DumpJson(neutral));
}

void ReadCommonOptions(const JsonField& body, v1::GenerateRequest& request) {
  ReadSampling(body, *request.mutable_sampling());
  RejectOtherSamplers(body);
  ReadAttention(body["attention"], *request.mutable_attention());
  request.set_ignore_eos(body["ignore_eos"].Bool(false));
  request.set_cache_salt(Text(body["cache_salt"]));
  ReadSpeculation(body, request);
  request.set_attention_spans(body["attention_spans"].Bool(false));
  request.set_min_tokens(body["min_tokens"].Count(0));
  if (const JsonField field = body["stop_token_ids"]) {
    for (const int32_t id : TokenIds(field)) request.add_stop_token_ids(id);
  }
}

void ReadStop(const JsonField& stop, v1::GenerateRequest& request) {
  const auto add = [&request](const JsonField& field) {
    // A form's blank box arrives as "".
    if (!field.String().empty()) request.add_stop(Text(field));
  };
  if (stop->is_string()) return add(stop);
  for (const JsonField& field : stop.Items(kMaxStopStrings)) add(field);
}

absl::string_view ReadTextPart(const JsonField& part) {
  const absl::string_view type = part["type"].String();
  if (const absl::string_view key = TextKeyOf(type); !key.empty())
    return part[key].String();
  part.Reject(absl::StrCat("has the type ", Excerpt(type),
                           ", but only text is supported"));
  return "";
}

std::string ReadContent(const JsonField& content) {
  return JoinParts(content, [](const JsonField& part) {
    return std::string(ReadTextPart(part));
  });
}

std::string ReadToolOutput(const JsonField& content) {
  return JoinParts(content, [](const JsonField& part) {
    const absl::string_view type = part["type"].String();
    if (!TextKeyOf(type).empty()) return std::string(ReadTextPart(part));
    return absl::StrCat("[", Excerpt(type),
                        " left out, since this model reads only text]");
  });
}

void AppendLine(absl::string_view line, std::string& text) {
  absl::StrAppend(&text, text.empty() || line.empty() ? "" : "\n", line);
}

Json FunctionTool(const JsonField& tool, absl::string_view schema_key) {
  Json function = {{"name", std::string(tool["name"].String())}};
  if (tool["description"]) function["description"] = Text(tool["description"]);
  if (const JsonField schema = tool[schema_key]) {
    if (!schema->is_object()) schema.Reject("must be an object");
    function["parameters"] = *schema;
  }
  if (tool["strict"].Bool(false)) function["strict"] = true;
  return {{"type", "function"}, {"function", std::move(function)}};
}

void ReadTemplateVariables(const JsonField& body, const JsonField& effort,
                           std::optional<bool> thinks, v1::Chat& chat) {
  const JsonField given = body["chat_template_kwargs"];
  Json variables = given.Members().empty() ? Json::object() : *given;
  if (effort) {
    variables.emplace("reasoning_effort", Text(effort));
    if (*effort == "none") thinks = false;
  }
  if (thinks) variables.emplace("enable_thinking", *thinks);
  if (!variables.empty()) chat.set_variables_json(DumpJson(variables));
}

}  // namespace psa::scheduler
