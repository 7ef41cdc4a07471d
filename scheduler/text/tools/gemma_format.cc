// Gemma 4, whose keys are bare, and whose strings escape nothing:
//   <|tool_call>call:f{x:1,y:<|"|>text<|"|>}<tool_call|>

#include <string>
#include <utility>

#include "absl/strings/ascii.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kQuote = "<|\"|>";

// The model sometimes quotes a string as JSON does. Its opening quote has been
// read. Returns whether it closed.
bool ConsumeJsonString(absl::string_view& text, std::string& json) {
  for (size_t at = 0; at < text.size(); at += text[at] == '\\' ? 2 : 1) {
    if (text[at] != '"') continue;
    const std::string inside(text.substr(0, at));
    // What has a raw line end or an unknown escape is meant as it stands.
    json += DumpJson(ParseJson('"' + inside + '"').value_or(inside));
    text.remove_prefix(at + 1);
    return true;
  }
  return false;
}

// Adds the next string, bare word or mark to `json`, and returns whether that
// is whole.
bool ConsumeToken(absl::string_view& text, std::string& json) {
  if (ConsumeTag(kQuote, text)) {
    const std::optional<absl::string_view> quoted = ConsumeUntil(kQuote, text);
    json += quoted ? DumpJson(std::string(*quoted)) : OpenString(text, kQuote);
    return quoted.has_value();
  }
  if (ConsumeTag("\"", text)) return ConsumeJsonString(text, json);
  const size_t mark = text.find_first_of("{}[]:,");
  if (mark == absl::string_view::npos) return false;
  const std::string word(
      absl::StripTrailingAsciiWhitespace(text.substr(0, mark)));
  if (!word.empty()) {
    const std::optional<Json> value =
        text[mark] == ':' ? std::optional<Json>(std::in_place, word)
                          : ParseBareValue(word);
    if (!value) return false;
    json += DumpJson(*value);
  }
  json += text[mark];
  text.remove_prefix(mark + 1);
  return true;
}

bool Scan(CallSource source, ScannedCalls& found) {
  absl::string_view& text = source.text;
  if (!ConsumeTag("call:", text)) return false;
  const std::string name(ConsumeUntil("{", text).value_or(""));
  if (name.empty()) return false;
  found.calls.push_back({name, "{"});
  while (!absl::StripAsciiWhitespace(text).empty()) {
    if (!ConsumeToken(text, found.calls.back().arguments)) return false;
  }
  return true;
}

}  // namespace

constexpr ToolFormat kGemmaToolFormat = {
    .sign = "<|tool_call>call:",
    .open = "<|tool_call>",
    .close = "<tool_call|>",
    .inner_tags = {kQuote},
    .scan = Scan,
    .spelling = {.before_name = "<|tool_call>call:",
                 .after_arguments = "<tool_call|>",
                 .separator = "",
                 .style = "gemma"}};

}  // namespace psa::scheduler
