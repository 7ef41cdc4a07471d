// Gemma 4, whose keys are bare, and whose strings escape nothing:
//   <|tool_call>call:f{x:1,y:<|"|>text<|"|>}<tool_call|>

#include <string>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/strip.h"
#include "scheduler/limits.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kQuote = "<|\"|>";

// Null if it is malformed.
Json ParseArguments(absl::string_view text) {
  std::string json;
  while (!(text = absl::StripLeadingAsciiWhitespace(text)).empty()) {
    if (absl::ConsumePrefix(&text, kQuote)) {
      const std::optional<absl::string_view> quoted =
          ConsumeUntil(kQuote, text);
      if (!quoted) return nullptr;
      json += DumpJson(std::string(*quoted));
      continue;
    }
    const absl::string_view word = text.substr(0, text.find_first_of("{}[]:,"));
    text.remove_prefix(word.size());
    if (word.empty()) {
      json += text.front();
      text.remove_prefix(1);
    } else if (absl::StartsWith(text, ":")) {
      json += DumpJson(std::string(absl::StripTrailingAsciiWhitespace(word)));
    } else if (const std::optional<Json> value = ParseBareValue(word)) {
      json += DumpJson(*value);
    } else {
      return nullptr;
    }
  }
  return ParseJson(json, kJsonLimits).value_or(nullptr);
}

std::optional<ParsedCalls> Parse(absl::string_view text,
                                 std::span<const Tool> /*tools*/) {
  if (!absl::ConsumePrefix(&text, "call:")) return std::nullopt;
  const absl::string_view name = text.substr(0, text.find('{'));
  ParsedCalls parsed;
  if (!AddCall(name, ParseArguments(text.substr(name.size())), parsed))
    return std::nullopt;
  return parsed;
}

}  // namespace

constexpr ToolFormat kGemmaToolFormat = {.sign = "<|tool_call>call:",
                                         .open = "<|tool_call>",
                                         .close = "<tool_call|>",
                                         .inner_tags = {kQuote},
                                         .parse = Parse};

}  // namespace psa::scheduler
