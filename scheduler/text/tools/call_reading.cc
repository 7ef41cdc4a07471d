#include "scheduler/text/tools/call_reading.h"

#include <string>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "scheduler/limits.h"
#include "scheduler/text/stop_matcher.h"

namespace psa::scheduler {
namespace {

bool IsInWord(char c) {
  return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == '+';
}

// Moves an object to `json`, less its white space. Returns whether it closed.
bool ConsumeObject(absl::string_view& text, std::string& json) {
  int depth = 0;
  bool quoted = false, escaped = false, spaced = false;
  while (!text.empty()) {
    const char next = text.front();
    text.remove_prefix(1);
    if (!quoted && absl::ascii_isspace(next)) {
      spaced = !json.empty();
      continue;
    }
    // [1 2] must stay malformed.
    if (std::exchange(spaced, false) && IsInWord(json.back()) && IsInWord(next))
      json += ' ';
    json += next;
    if (std::exchange(escaped, false)) continue;
    if (next == '"') {
      quoted = !quoted;
    } else if (quoted) {
      escaped = next == '\\';
    } else if (next == '{') {
      ++depth;
    } else if (next == '}' && --depth == 0) {
      return true;
    }
  }
  return false;
}

// Null unless `json` is an object with a name.
Json ParseCall(const std::string& json) {
  const Json call = ParseJson(json, kJsonLimits).value_or(nullptr);
  return call.contains("name") && call["name"].is_string() ? call : Json();
}

Json ArgumentsOf(const Json& call, const Json& fallback) {
  for (const char* key : {"arguments", "parameters", "args"}) {
    if (call.contains(key)) return call[key];
  }
  return fallback;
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

bool ConsumeTag(absl::string_view tag, absl::string_view& text) {
  text = absl::StripLeadingAsciiWhitespace(text);
  return absl::ConsumePrefix(&text, tag);
}

bool ConsumeArguments(absl::string_view name, absl::string_view& text,
                      ScannedCalls& found) {
  name = absl::StripAsciiWhitespace(name);
  if (name.empty() ||
      !absl::StartsWith(absl::StripLeadingAsciiWhitespace(text), "{"))
    return false;
  found.calls.push_back({.name = std::string(name)});
  return ConsumeObject(text, found.calls.back().arguments);
}

bool ConsumeJsonCall(absl::string_view& text, ScannedCalls& found) {
  const absl::string_view source = text;
  std::string json;
  const bool closed = ConsumeObject(text, json);
  const Json call = ParseCall(closed ? json : "");

  // Usually the name comes first, and so the arguments can go out early.
  const absl::string_view object =
      source.substr(0, source.size() - text.size());
  if (const size_t inner = object.find('{', object.find('{') + 1);
      inner != absl::string_view::npos) {
    const Json head = ParseCall(absl::StrCat(object.substr(0, inner), "{}}"));
    if (head.is_object() && ArgumentsOf(head, Json()).is_object()) {
      absl::string_view arguments = object.substr(inner);
      return ConsumeArguments(head["name"].get<std::string>(), arguments,
                              found) &&
             call.is_object();
    }
  }
  if (!call.is_object()) return false;
  const Json given = ArgumentsOf(call, Json::object());
  const std::string dumped =
      given.is_string() ? given.get<std::string>() : DumpJson(given);
  absl::string_view arguments = dumped;
  return ConsumeArguments(call["name"].get<std::string>(), arguments, found) &&
         absl::StripAsciiWhitespace(arguments).empty();
}

bool ConsumeJsonCallList(absl::string_view& text, ScannedCalls& found) {
  do {
    if (!ConsumeJsonCall(text, found)) return false;
  } while (ConsumeTag(",", text));
  return ConsumeTag("]", text);
}

std::string OpenString(absl::string_view text, absl::string_view close) {
  text.remove_suffix(PartialMatchLength(text, close));
  std::string json = DumpJson(std::string(text));
  json.pop_back();
  return json;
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
