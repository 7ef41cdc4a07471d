#include "scheduler/text/tools/call_reading.h"

#include <string>

#include "absl/strings/ascii.h"
#include "base/net/secret.h"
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

}  // namespace

std::optional<absl::string_view> ConsumeUntil(absl::string_view mark,
                                              absl::string_view& text) {
  const size_t end = text.find(mark);
  if (end == absl::string_view::npos) return std::nullopt;
  const absl::string_view before = text.substr(0, end);
  text.remove_prefix(end + mark.size());
  return before;
}

Json ConsumeObject(absl::string_view& text) {
  const absl::string_view object = text.substr(0, ObjectLength(text));
  text.remove_prefix(object.size());
  const Json value = ParseJson(object, kJsonLimits).value_or(nullptr);
  return value.is_object() ? value : Json();
}

bool AddCall(absl::string_view name, const Json& arguments,
             ParsedCalls& parsed) {
  name = absl::StripAsciiWhitespace(name);
  if (name.empty() || !arguments.is_object()) return false;
  v1::ToolCall& call = parsed.calls.emplace_back();
  call.set_id("call_" + NewSecret().substr(0, 24));
  call.set_name(std::string(name));
  call.set_arguments_json(DumpJson(arguments));
  return true;
}

bool AddCall(const Json& object, ParsedCalls& parsed) {
  if (!object.contains("name") || !object["name"].is_string()) return false;
  Json arguments =
      object.value("arguments", object.value("parameters", Json::object()));
  if (arguments.is_string())
    arguments =
        ParseJson(arguments.get<std::string>(), kJsonLimits).value_or(nullptr);
  return AddCall(object["name"].get<std::string>(), arguments, parsed);
}

std::optional<Json> ParseBareValue(absl::string_view text) {
  text = absl::StripAsciiWhitespace(text);
  if (text == "True" || text == "False")
    return std::optional<Json>(std::in_place, text == "True");
  const absl::StatusOr<Json> value =
      ParseJson(text == "None" ? "null" : text, kJsonLimits);
  if (!value.ok()) return std::nullopt;
  return std::optional<Json>(std::in_place, *value);
}

}  // namespace psa::scheduler
