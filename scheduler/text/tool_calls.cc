#include "scheduler/text/tool_calls.h"

#include <optional>
#include <utility>

#include "base/net/secret.h"
#include "base/text/field_error.h"
#include "base/text/json.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// Where the object at the start of `text` closes, if it does.
size_t ObjectLength(absl::string_view text) {
  int depth = 0;
  bool quoted = false;
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '"') {
      quoted = !quoted;
    } else if (quoted) {
      if (text[i] == '\\') ++i;
    } else if (text[i] == '{') {
      ++depth;
    } else if (text[i] == '}' && --depth == 0) {
      return i + 1;
    }
  }
  return text.size();
}

std::optional<v1::ToolCall> ParseCall(absl::string_view text) {
  absl::StatusOr<Json> object = ParseJson(text, kJsonLimits);
  if (!object.ok() || !object->is_object() || !(*object)["name"].is_string()) {
    return std::nullopt;
  }
  Json arguments =
      object->value("arguments", object->value("parameters", Json::object()));
  if (arguments.is_string()) {
    arguments =
        ParseJson(arguments.get<std::string>(), kJsonLimits).value_or(nullptr);
  }
  if (!arguments.is_object()) return std::nullopt;

  v1::ToolCall call;
  call.set_id("call_" + NewSecret().substr(0, 24));
  call.set_name((*object)["name"].get<std::string>());
  call.set_arguments_json(DumpJson(arguments));
  return call;
}

}  // namespace

absl::StatusOr<std::vector<std::string>> ToolNames(
    absl::string_view tools_json) {
  absl::StatusOr<Json> tools = ParseJson(tools_json, kJsonLimits);
  if (!tools.ok()) return FieldError("tools", "is ", tools.status().message());
  if (!tools->is_array()) return FieldError("tools", "must be an array");
  std::vector<std::string> names;
  for (Json& tool : *tools) {
    if (!tool.is_object() || !tool["function"].is_object() ||
        !tool["function"]["name"].is_string()) {
      return FieldError(absl::StrCat("tools[", names.size(), "]"),
                        "must be a function with a name");
    }
    names.push_back(tool["function"]["name"].get<std::string>());
  }
  return names;
}

std::vector<v1::ToolCall> ParseToolCalls(absl::string_view text) {
  std::vector<v1::ToolCall> calls;
  while (true) {
    const size_t start = text.find_first_not_of(" \t\r\n;");
    if (start == absl::string_view::npos) return calls;
    text.remove_prefix(start);
    const size_t length = ObjectLength(text);
    std::optional<v1::ToolCall> call = ParseCall(text.substr(0, length));
    if (!call) return {};
    calls.push_back(*std::move(call));
    text.remove_prefix(length);
  }
}

}  // namespace psa::scheduler
