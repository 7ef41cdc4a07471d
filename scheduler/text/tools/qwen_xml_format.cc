// Qwen3-Coder and Qwen3.5, with each tag and value on a line of its own:
//   <tool_call><function=f><parameter=x>1</parameter></function></tool_call>
//
// Values are not escaped, so a tag ends one only where the call can go on from
// it. These models often leave out <tool_call> or a </parameter>.

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "grammar/schema/validator.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kOpen = "<tool_call>", kClose = "</tool_call>",
                            kFunction = "<function=",
                            kFunctionEnd = "</function>",
                            kParameter = "<parameter=",
                            kParameterEnd = "</parameter>";
constexpr absl::string_view kCallStart = "<tool_call>\n<function=";

// Reads the parameters of one call.
class CallReader {
 public:
  CallReader(CallSource& source, const Tool& tool, std::string& json)
      : source_(source), tool_(tool), json_(json) {}

  // Returns whether the call closed.
  bool Read() {
    absl::string_view& text = source_.text;
    for (absl::string_view comma; ConsumeTag(kParameter, text); comma = ",") {
      const std::string name(ConsumeUntil(">", text).value_or(""));
      if (name.empty()) return false;
      absl::StrAppend(&json_, comma, DumpJson(name), ":");
      written_.push_back(name);
      if (!ReadValue(name)) return false;
    }
    if (!ConsumeTag(kFunctionEnd, text)) return false;
    json_ += '}';
    return true;
  }

 private:
  // In rising order, so that the most of several is whether any holds.
  enum class Answer { kNo, kNotYetKnown, kYes };

  Answer Begins(absl::string_view text, absl::string_view tag) const {
    if (absl::StartsWith(text, tag)) return Answer::kYes;
    return !source_.ended && absl::StartsWith(tag, text) ? Answer::kNotYetKnown
                                                         : Answer::kNo;
  }

  Answer EndsCall(absl::string_view text) const {
    if (!absl::StartsWith(text, kFunctionEnd))
      return Begins(text, kFunctionEnd);
    text = absl::StripLeadingAsciiWhitespace(text.substr(kFunctionEnd.size()));
    if (text.empty() && source_.ended) return Answer::kYes;
    if (!source_.ended && absl::StartsWith(kClose, text))
      return Answer::kNotYetKnown;
    return std::max(Begins(text, kFunction), Begins(text, kCallStart));
  }

  Answer BeginsMissingParameter(absl::string_view text) const {
    Answer answer = Answer::kNo;
    if (Begins(text, kParameter) == Answer::kNo) return answer;
    for (const Tool::Parameter& parameter : tool_.parameters) {
      if (std::ranges::count(written_, parameter.name) > 0) continue;
      answer = std::max(
          answer, Begins(text, absl::StrCat(kParameter, parameter.name, ">")));
    }
    return answer;
  }

  Answer EndsValue(absl::string_view text, bool begins_line) const {
    Answer answer = Begins(text, kParameterEnd);
    if (source_.constrained) return answer;
    if (answer == Answer::kYes) {
      text =
          absl::StripLeadingAsciiWhitespace(text.substr(kParameterEnd.size()));
      return std::max(Begins(text, kParameter), EndsCall(text));
    }
    answer = std::max(answer, EndsCall(text));
    return begins_line ? std::max(answer, BeginsMissingParameter(text))
                       : answer;
  }

  // Returns where the value ends, or else how much of it is certain.
  std::pair<size_t, bool> FindValueEnd(absl::string_view text) const {
    // A value may quote a whole call, whose tags are then its text.
    int quoted_calls = 0;
    for (size_t at = 0; (at = text.find('<', at)) != text.npos; ++at) {
      const absl::string_view rest = text.substr(at);
      if (!source_.constrained && absl::StartsWith(rest, kCallStart)) {
        ++quoted_calls;
      } else if (quoted_calls > 0) {
        quoted_calls -= absl::StartsWith(rest, kFunctionEnd) ? 1 : 0;
      } else if (const Answer ends =
                     EndsValue(rest, at == 0 || text[at - 1] == '\n');
                 ends != Answer::kNo) {
        return {at, ends == Answer::kYes};
      }
    }
    return {text.size(), false};
  }

  // Whether `written`, which could also be read as `value`, is a string.
  bool IsString(const Tool::Parameter& parameter, const std::string& written,
                const Json& value) const {
    if (!parameter.may_be_string || (parameter.may_be_null && value.is_null()))
      return false;
    return !parameter.may_be_other ||
           !grammar::Validator(*tool_.schema)
                .FindViolation(*parameter.schema, written);
  }

  // Returns whether the value closed.
  bool ReadValue(const std::string& name) {
    const auto known =
        std::ranges::find(tool_.parameters, name, &Tool::Parameter::name);
    const Tool::Parameter parameter =
        known != tool_.parameters.end() ? *known : Tool::Parameter();
    absl::string_view& text = source_.text;
    absl::ConsumePrefix(&text, "\n");
    const auto [end, closed] = FindValueEnd(text);
    const std::string written(absl::StripSuffix(text.substr(0, end), "\n"));
    if (!closed) {
      // Only then is its type certain.
      if (parameter.may_be_string && !parameter.may_be_null &&
          !parameter.may_be_other)
        absl::StrAppend(&json_, absl::StripSuffix(DumpJson(written), "\""));
      return false;
    }
    text = absl::StripPrefix(text.substr(end), kParameterEnd);
    const std::optional<Json> value = ParseBareValue(written);
    json_ += DumpJson(value && !IsString(parameter, written, *value)
                          ? *value
                          : Json(written));
    return true;
  }

  CallSource& source_;
  const Tool& tool_;
  std::string& json_;
  std::vector<std::string> written_;
};

bool Scan(CallSource source, ScannedCalls& found) {
  // These models sometimes fall back on their forerunners' form.
  if (!ConsumeTag(kFunction, source.text))
    return kJsonToolFormat.scan(source, found);
  const Tool unknown;
  do {
    const std::string name(ConsumeUntil(">", source.text).value_or(""));
    if (name.empty()) return false;
    const auto tool = std::ranges::find(source.tools, name, &Tool::name);
    found.calls.push_back({name, "{"});
    if (!CallReader(source, tool == source.tools.end() ? unknown : *tool,
                    found.calls.back().arguments)
             .Read())
      return false;
  } while (ConsumeTag(kFunction, source.text) ||
           ConsumeTag(kCallStart, source.text));
  return source.text.empty();
}

}  // namespace

constexpr ToolFormat kQwenXmlToolFormat = {
    .sign = kParameter,
    .open = kOpen,
    .close = kClose,
    .before_untagged_name = kFunction,
    .after_untagged_name = ">",
    .scan = Scan,
    .spelling = {.before_name = kCallStart,
                 .after_name = ">\n",
                 .after_arguments = "\n</function>\n</tool_call>",
                 .separator = "\n",
                 .style = "qwen_xml"}};

}  // namespace psa::scheduler
