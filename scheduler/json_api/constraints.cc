#include "scheduler/json_api/constraints.h"

#include <string>
#include <utility>

#include "scheduler/json_api/fields.h"

namespace psa::scheduler {
namespace {

constexpr char kAnyObject[] = R"({"type":"object"})";

// vLLM also takes a schema as a string.
void ReadSchema(const JsonField& field, v1::StructuredOutput& output) {
  field.Require();
  output.set_json_schema(field->is_string() ? Text(field) : DumpJson(*field));
}

void ReadAnyObject(const JsonField& field, v1::StructuredOutput& output) {
  if (field.Bool()) output.set_json_schema(kAnyObject);
}

void ReadRegex(const JsonField& field, v1::StructuredOutput& output) {
  output.set_regex(Text(field));
}

void ReadChoice(const JsonField& field, v1::StructuredOutput& output) {
  v1::Choices& choices = *output.mutable_choice();
  for (const JsonField& text : field.Items())
    choices.add_texts(std::string(text.String()));
}

// llama.cpp's clients send "" for none.
void ReadGrammar(const JsonField& field, v1::StructuredOutput& output) {
  if (!field.String().empty()) output.set_grammar(Text(field));
}

void ReadFormat(const JsonField& format, v1::StructuredOutput& output) {
  const absl::string_view type = format["type"].String();
  // A chat nests it, and the other APIs do not.
  const JsonField schema = format.Has("json_schema")
                               ? format["json_schema"]["schema"]
                               : format["schema"];
  if (type == "json_schema" || (type == "json_object" && schema)) {
    ReadSchema(schema, output);
  } else if (type == "json_object") {
    output.set_json_schema(kAnyObject);
  } else if (type != "text") {
    format["type"].Reject("must be text, json_object or json_schema");
  }
}

}  // namespace

void ReadStructuredOutput(const JsonField& body, const JsonField& format,
                          v1::GenerateRequest& request) {
  const JsonField vllm = body["structured_outputs"];
  AllowOnly(vllm["structural_tag"], nullptr);
  using Reader = void (*)(const JsonField&, v1::StructuredOutput&);
  const std::pair<JsonField, Reader> fields[] = {
      {format, ReadFormat},
      {vllm["json"], ReadSchema},
      {vllm["json_object"], ReadAnyObject},
      {vllm["regex"], ReadRegex},
      {vllm["choice"], ReadChoice},
      {vllm["grammar"], ReadGrammar},
      {body["guided_json"], ReadSchema},
      {body["guided_regex"], ReadRegex},
      {body["guided_choice"], ReadChoice},
      {body["guided_grammar"], ReadGrammar},
      {body["json_schema"], ReadSchema},
      {body["grammar"], ReadGrammar},
  };
  for (const auto& [field, read] : fields) {
    v1::StructuredOutput output;
    if (field) read(field, output);
    if (output.kind_case() == v1::StructuredOutput::KIND_NOT_SET) continue;
    if (request.has_structured_output())
      field.Reject("cannot go with another schema, regex, choice or grammar");
    *request.mutable_structured_output() = std::move(output);
  }
}

void ReadToolChoice(const JsonField& body, v1::Chat& chat) {
  const JsonField given = body["tool_choice"];
  v1::ToolChoice& choice = *chat.mutable_tool_choice();
  const bool is_object = given->is_object();
  choice.set_at_most_one(
      !body["parallel_tool_calls"].Bool(true) ||
      (is_object && given["disable_parallel_tool_use"].Bool(false)));
  const absl::string_view type =
      is_object ? given["type"].String() : given.String("auto");
  if (type == "required" || type == "any") {
    choice.set_required(true);
  } else if (is_object &&
             (type == "function" || type == "tool" || type == "custom")) {
    const JsonField name = given["function"].Or(given)["name"];
    if (name.String().empty()) name.Reject("is empty");
    choice.set_name(Text(name));
  } else if (type != "auto" && type != "none") {
    given.Reject("must be auto, none, required or any, or name a tool");
  }
  choice.set_none(type == "none");
}

}  // namespace psa::scheduler
