#include "scheduler/text/reply_grammar.h"

#include <algorithm>
#include <limits>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/field_error.h"
#include "base/text/json.h"
#include "base/text/utf8.h"
#include "grammar/schema/rewrite.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// One node of a structural tag. It is no bare Json, which converts to anything.
struct Node {
  Json json;
};

Node Combine(const char* type, const std::vector<Node>& nodes) {
  Json elements = Json::array();
  for (const Node& node : nodes) elements.push_back(node.json);
  return {{{"type", type}, {"elements", std::move(elements)}}};
}
Node Sequence(const std::vector<Node>& nodes) {
  return Combine("sequence", nodes);
}
Node Either(const std::vector<Node>& nodes) { return Combine("or", nodes); }
Node Optional(const Node& node) {
  return {{{"type", "optional"}, {"content", node.json}}};
}
Node Literal(absl::string_view text) {
  return {{{"type", "const_string"}, {"value", std::string(text)}}};
}
Node Regex(const std::string& pattern) {
  return {{{"type", "regex"}, {"pattern", pattern}}};
}
Node TextWithout(absl::string_view tag) {
  Json excludes = Json::array();
  if (!tag.empty()) excludes.push_back(std::string(tag));
  return {{{"type", "any_text"}, {"excludes", std::move(excludes)}}};
}
Node Schema(Json schema, absl::string_view style = "json") {
  return {{{"type", "json_schema"},
           {"json_schema", std::move(schema)},
           {"style", std::string(style)}}};
}

absl::StatusOr<Node> StrictSchema(absl::string_view field, Json given,
                                  absl::string_view style = "json") {
  absl::StatusOr<Json> schema = grammar::StrictSchema(std::move(given));
  if (!schema.ok()) return FieldError(field, schema.status().message());
  return Schema(*std::move(schema), style);
}

absl::StatusOr<Node> StructuredText(const v1::StructuredOutput& output) {
  if (output.has_regex()) return Regex(output.regex());
  if (output.has_grammar())
    return Node{{{"type", "grammar"}, {"grammar", output.grammar()}}};
  if (output.has_choice()) {
    std::vector<Node> texts;
    for (const std::string& text : output.choice().texts())
      texts.push_back(Literal(text));
    if (texts.empty()) return FieldError("choice", "is empty");
    return Either(texts);
  }
  absl::StatusOr<Json> schema = ParseJson(output.json_schema(), kJsonLimits);
  if (!schema.ok())
    return FieldError("json_schema", "is ", schema.status().message());
  return StrictSchema("json_schema", *std::move(schema));
}

absl::StatusOr<Node> Arguments(const Tool& tool, size_t index,
                               absl::string_view style) {
  Json schema = *tool.schema;
  if (schema.is_null() || schema.empty())
    schema = {{"properties", Json::object()}};
  const std::string field = absl::StrCat("tools[", index, "]");
  if (!schema.is_object() || schema.value("type", Json("object")) != "object")
    return FieldError(field, "must have an object as its parameters");
  schema["type"] = "object";
  if (tool.strict) return StrictSchema(field, std::move(schema), style);
  for (const char* keyword : {"$ref", "anyOf", "oneOf", "allOf"})
    schema.erase(keyword);
  // XGrammar cannot bound the length of Gemma's strings.
  const bool keep_lengths = style != "gemma";
  return Schema(grammar::LenientSchema(std::move(schema), keep_lengths), style);
}

absl::StatusOr<Node> Calls(const v1::ToolChoice& choice,
                           const ReplyFormat& format) {
  const CallSpelling& spelling = format.calls->spelling;
  std::vector<Node> each;
  for (size_t i = 0; i < format.tools.size(); ++i) {
    const Tool& tool = format.tools[i];
    if (!choice.name().empty() && tool.name != choice.name()) continue;
    PSA_ASSIGN_OR_RETURN(const Node arguments,
                         Arguments(tool, i, spelling.style));
    const std::string again =
        spelling.between_names.empty()
            ? ""
            : absl::StrCat(spelling.between_names, tool.name);
    each.push_back({{{"type", "tag"},
                     {"begin", absl::StrCat(spelling.before_name, tool.name,
                                            again, spelling.after_name)},
                     {"content", arguments.json},
                     {"end", std::string(spelling.after_arguments)}}});
  }
  if (each.empty()) {
    return FieldError("tool_choice", "names \"", Excerpt(choice.name()),
                      "\", which is not in `tools`");
  }
  Node calls = Either(each);
  if (spelling.separator && choice.name().empty() && !choice.at_most_one()) {
    calls = {{{"type", "tags_with_separator"},
              {"tags", calls.json["elements"]},
              {"separator", std::string(*spelling.separator)},
              {"at_least_one", true}}};
  }
  return Sequence({Literal(spelling.prefix), calls, Literal(spelling.suffix)});
}

// All that follows the thoughts.
absl::StatusOr<Node> Answer(const v1::GenerateRequest& request,
                            const ReplyFormat& format, bool must_call) {
  std::optional<Node> calls;
  if (!format.tools.empty()) {
    PSA_ASSIGN_OR_RETURN(calls, Calls(request.chat().tool_choice(), format));
    if (must_call) return *calls;
  }
  const v1::StructuredOutput& output = request.structured_output();
  Node text = TextWithout(format.calls->open);
  if (output.kind_case() != v1::StructuredOutput::KIND_NOT_SET) {
    PSA_ASSIGN_OR_RETURN(text, StructuredText(output));
  } else if (format.calls->spelling.bare) {
    text = Sequence({Regex(R"([^{<\s])"), text});
  } else if (calls && !format.calls->open.empty()) {
    return Sequence({text, Optional(*calls)});
  }
  const MessageHeaders& headers = format.tags.headers;
  text = Sequence({Literal(headers.before_answer), text});
  if (!headers.after_answer.empty())
    text = Sequence({text, Optional(Literal(headers.after_answer))});
  return calls ? Either({text, *calls}) : text;
}

// `budget` is in tokens, and 0 is none.
Node AfterThoughts(const Node& answer, const ReplyFormat& format, int budget) {
  using enum ReplyFormat::Thinking;
  if (format.thinking == kNever) return answer;
  const auto& [open, close, headers, anywhere] = format.tags;
  Node thoughts = TextWithout(close);
  if (budget > 0) thoughts.json["max_tokens"] = budget;
  const Node rest =
      Sequence({thoughts, Literal(close),
                format.tags.has_headers() ? Literal(headers.after_thoughts)
                                          : Regex(R"(\n{0,2})")});
  return Sequence({format.thinking == kBegun
                       ? rest
                       : Optional(Sequence({Literal(open), rest})),
                   answer});
}

}  // namespace

bool ConstrainsAnswer(const v1::GenerateRequest& request,
                      const ReplyFormat& format) {
  const v1::ToolChoice& choice = request.chat().tool_choice();
  return choice.required() || !choice.name().empty() || format.forbids_calls ||
         std::ranges::any_of(format.tools, &Tool::strict) ||
         request.structured_output().kind_case() !=
             v1::StructuredOutput::KIND_NOT_SET;
}

absl::StatusOr<std::optional<std::string>> ReplyGrammar(
    const v1::GenerateRequest& request, const ReplyFormat& format) {
  const v1::ToolChoice& choice = request.chat().tool_choice();
  const bool must_call = choice.required() || !choice.name().empty();
  if (must_call && choice.none())
    return FieldError("tool_choice", "both demands and forbids a call");
  if (must_call && format.tools.empty())
    return FieldError("tool_choice",
                      "demands a call, but there are no `tools`");
  const int budget = std::min<uint32_t>(request.chat().max_thinking_tokens(),
                                        std::numeric_limits<int>::max());
  Node answer = TextWithout(format.tags.open);
  if (ConstrainsAnswer(request, format)) {
    PSA_ASSIGN_OR_RETURN(answer, Answer(request, format, must_call));
  } else if (budget == 0 || format.thinking == ReplyFormat::Thinking::kNever) {
    return std::nullopt;
  }
  return DumpJson({{"type", "structural_tag"},
                   {"format", AfterThoughts(answer, format, budget).json}});
}

}  // namespace psa::scheduler
