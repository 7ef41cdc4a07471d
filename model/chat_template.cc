#include "model/chat_template.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "model/errors.h"
#include "model/jinja/interpreter.h"
#include "model/jinja/json_reader.h"
#include "model/jinja/parser.h"

namespace psa::model {
namespace {

using jinja::Origin;
using jinja::Value;

// Some templates build a control token from one of these, as in <|user|>.
constexpr absl::string_view kRoles[] = {"system", "user", "assistant", "tool"};

// Follows the content of a message that is continued, to show where that ends.
// Its space is lost if the template trims the content.
constexpr absl::string_view kContinueMark = "[psa: continue here] ";

// Adds a string from the request, unless it is empty and may be left out.
absl::Status AddField(const char* name, absl::string_view text,
                      jinja::Dict& fields, bool required = false) {
  if (const size_t valid = ValidUtf8Length(text); valid < text.size()) {
    return Malformed(name, " is not valid UTF-8 at byte ", valid);
  }
  if (required || !text.empty()) {
    fields.emplace_back(name, jinja::FromUtf8(text, Origin::kRequest));
  }
  return absl::OkStatus();
}

absl::StatusOr<Value> ToValue(const ToolCall& call) {
  jinja::Dict function;
  PSA_RETURN_IF_ERROR(AddField("name", call.name, function, /*required=*/true));
  // Templates expect an object. What a model once wrote may not be JSON, and
  // then goes in as the string that it is.
  if (const absl::StatusOr<Value> arguments = jinja::FromJson(
          call.arguments_json.empty() ? "{}" : call.arguments_json);
      arguments.ok()) {
    function.emplace_back("arguments", *arguments);
  } else {
    PSA_RETURN_IF_ERROR(AddField("arguments", call.arguments_json, function));
  }
  jinja::Dict fields;
  PSA_RETURN_IF_ERROR(AddField("id", call.id, fields));
  fields.emplace_back("type", "function");
  fields.emplace_back("function", std::move(function));
  return Value(std::move(fields));
}

absl::StatusOr<Value> ContentPart(const char* type, absl::string_view text) {
  jinja::Dict fields;
  fields.emplace_back("type", type);
  PSA_RETURN_IF_ERROR(AddField(type, text, fields, /*required=*/true));
  return Value(std::move(fields));
}

absl::Status AddContentParts(const ChatMessage& message, jinja::Dict& fields) {
  jinja::List parts;
  PSA_ASSIGN_OR_RETURN(parts.emplace_back(),
                       ContentPart("thinking", message.reasoning_content));
  PSA_ASSIGN_OR_RETURN(parts.emplace_back(),
                       ContentPart("text", message.content));
  fields.emplace_back("content", std::move(parts));
  return absl::OkStatus();
}

absl::StatusOr<Value> ToValue(const ChatMessage& message,
                              ThoughtField thought_field) {
  jinja::Dict fields;
  if (std::ranges::count(kRoles, message.role) > 0) {
    fields.emplace_back("role", message.role.c_str());
  } else {
    PSA_RETURN_IF_ERROR(AddField("role", message.role, fields));
  }
  if (thought_field == ThoughtField::kContentPart &&
      !message.reasoning_content.empty()) {
    PSA_RETURN_IF_ERROR(AddContentParts(message, fields));
  } else {
    PSA_RETURN_IF_ERROR(
        AddField("content", message.content, fields, /*required=*/true));
  }
  PSA_RETURN_IF_ERROR(AddField("name", message.name, fields));
  PSA_RETURN_IF_ERROR(AddField(thought_field == ThoughtField::kThinking
                                   ? "thinking"
                                   : "reasoning_content",
                               message.reasoning_content, fields));
  PSA_RETURN_IF_ERROR(AddField("tool_call_id", message.tool_call_id, fields));
  jinja::List calls;
  for (const ToolCall& call : message.tool_calls) {
    PSA_ASSIGN_OR_RETURN(calls.emplace_back(), ToValue(call));
  }
  if (!calls.empty()) fields.emplace_back("tool_calls", std::move(calls));
  return Value(std::move(fields));
}

// None if there are no tools, as in transformers.
absl::StatusOr<Value> ReadTools(absl::string_view json) {
  if (json.empty()) return Value(nullptr);
  const absl::StatusOr<Value> tools = jinja::FromJson(json);
  if (!tools.ok()) return Locate("tools", tools.status());
  if (!tools->is_list()) return Malformed("tools must be a JSON array");
  return tools->truthy() ? *tools : Value(nullptr);
}

absl::Status AddRequestVariables(absl::string_view json,
                                 jinja::Variables& variables) {
  if (json.empty()) return absl::OkStatus();
  const absl::StatusOr<Value> given = jinja::FromJson(json);
  if (!given.ok()) return Locate("template variables", given.status());
  if (!given->is_dict()) {
    return Malformed("template variables must be a JSON object");
  }
  for (const auto& [key, value] : given->dict()) {
    const std::string name = jinja::ToUtf8(key.text());
    if (!variables.emplace(name, value).second) {
      return Malformed("a request cannot set the template variable ", name);
    }
  }
  return absl::OkStatus();
}

ChatMessage WithContinueMark(ChatMessage message) {
  absl::StrAppend(&message.content, kContinueMark);
  return message;
}

absl::Status CutAtContinueMark(std::string& prompt,
                               std::vector<ByteRange>& ranges) {
  const absl::string_view text = prompt;
  size_t end = text.rfind(absl::StripTrailingAsciiWhitespace(kContinueMark));
  if (end == absl::string_view::npos) {
    return Malformed(
        "the chat template leaves the final message out, so that cannot be "
        "continued");
  }
  if (!absl::StartsWith(text.substr(end), kContinueMark))
    end = absl::StripTrailingAsciiWhitespace(text.substr(0, end)).size();
  prompt.resize(end);
  std::erase_if(ranges, [&](ByteRange range) { return range.begin >= end; });
  if (!ranges.empty()) ranges.back().end = std::min(ranges.back().end, end);
  return absl::OkStatus();
}

class JinjaChatTemplate final : public ChatTemplate {
 public:
  JinjaChatTemplate(jinja::Block program, const Tokenizer& tokenizer,
                    std::optional<absl::CivilDay> date)
      : program_(std::move(program)), tokenizer_(tokenizer), date_(date) {}

  absl::StatusOr<RenderedChat> Render(const Chat& chat) const override {
    PSA_ASSIGN_OR_RETURN(jinja::Variables variables, VariablesOf(chat));
    const absl::StatusOr<jinja::Text> text = jinja::Render(
        program_, std::move(variables),
        date_ ? absl::FromCivil(*date_, absl::LocalTimeZone()) : absl::Now());
    if (!text.ok()) return Locate("chat template", text.status());

    std::string prompt;
    std::vector<ByteRange> from_request;
    for (const jinja::Char character : *text) {
      const size_t begin = prompt.size();
      AppendCodePoint(character.code, prompt);
      if (character.origin != Origin::kRequest) continue;
      if (from_request.empty() || from_request.back().end != begin) {
        from_request.push_back({.begin = begin});
      }
      from_request.back().end = prompt.size();
    }
    if (chat.continue_final_message)
      PSA_RETURN_IF_ERROR(CutAtContinueMark(prompt, from_request));
    return RenderedChat{std::move(prompt), std::move(from_request)};
  }

  absl::StatusOr<std::vector<int32_t>> Tokenize(
      const RenderedChat& prompt) const override {
    return tokenizer_.Encode(prompt.text,
                             {.plain_ranges = prompt.from_request});
  }

 private:
  Value Spelling(std::optional<int32_t> token) const {
    return Value(jinja::FromUtf8(token ? tokenizer_.Piece(*token) : ""));
  }

  absl::StatusOr<jinja::Variables> VariablesOf(const Chat& chat) const {
    jinja::List messages;
    for (const ChatMessage& message : chat.messages) {
      const bool continued =
          chat.continue_final_message && &message == &chat.messages.back();
      const absl::StatusOr<Value> value =
          continued ? ToValue(WithContinueMark(message), chat.thought_field)
                    : ToValue(message, chat.thought_field);
      if (!value.ok()) {
        return Locate(absl::StrCat("messages[", messages.size(), "]"),
                      value.status());
      }
      messages.push_back(*value);
    }
    jinja::Variables variables = {
        {"messages", Value(std::move(messages))},
        {"add_generation_prompt", Value(chat.add_generation_prompt)},
        {"bos_token", Spelling(tokenizer_.bos())},
        {"eos_token", Spelling(tokenizer_.eos())},
    };
    PSA_ASSIGN_OR_RETURN(variables["tools"], ReadTools(chat.tools_json));
    PSA_RETURN_IF_ERROR(AddRequestVariables(chat.variables_json, variables));
    variables.emplace("documents", nullptr);
    return variables;
  }

  jinja::Block program_;
  const Tokenizer& tokenizer_;
  std::optional<absl::CivilDay> date_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<ChatTemplate>> ChatTemplate::Parse(
    absl::string_view source, const Tokenizer& tokenizer,
    std::optional<absl::CivilDay> date) {
  if (source.empty()) return Malformed("the chat template is empty");
  absl::StatusOr<jinja::Block> program = jinja::Parse(source);
  if (!program.ok()) return Locate("chat template", program.status());
  return std::make_unique<JinjaChatTemplate>(*std::move(program), tokenizer,
                                             date);
}

absl::StatusOr<std::vector<int32_t>> ChatTemplate::Encode(
    const Chat& chat) const {
  PSA_ASSIGN_OR_RETURN(const RenderedChat prompt, Render(chat));
  return Tokenize(prompt);
}

}  // namespace psa::model
