#include "scheduler/text/tools/xml_calls.h"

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

// Reads the parameters of one call.
class CallReader {
 public:
  CallReader(const XmlTags& tags, CallSource& source, const Tool& tool,
             std::string& json)
      : tags_(tags), source_(source), tool_(tool), json_(json) {}

  // Returns whether the call closed.
  bool Read() {
    absl::string_view& text = source_.text;
    for (absl::string_view comma; ConsumeTag(tags_.parameter, text);
         comma = ",") {
      const std::string name(ConsumeUntil(tags_.name_end, text).value_or(""));
      if (name.empty()) return false;
      absl::StrAppend(&json_, comma, DumpJson(name), ":");
      written_.push_back(name);
      if (!ReadValue(name)) return false;
    }
    if (!ConsumeTag(tags_.function_end, text)) return false;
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
    if (!absl::StartsWith(text, tags_.function_end))
      return Begins(text, tags_.function_end);
    text = absl::StripLeadingAsciiWhitespace(
        text.substr(tags_.function_end.size()));
    if (text.empty() && source_.ended) return Answer::kYes;
    if (!source_.ended && absl::StartsWith(tags_.close, text))
      return Answer::kNotYetKnown;
    return std::max(Begins(text, tags_.function),
                    Begins(text, tags_.call_start));
  }

  Answer BeginsMissingParameter(absl::string_view text) const {
    Answer answer = Answer::kNo;
    if (Begins(text, tags_.parameter) == Answer::kNo) return answer;
    for (const Tool::Parameter& parameter : tool_.parameters) {
      if (std::ranges::count(written_, parameter.name) > 0) continue;
      answer = std::max(
          answer, Begins(text, absl::StrCat(tags_.parameter, parameter.name,
                                            tags_.name_end)));
    }
    return answer;
  }

  Answer EndsValue(absl::string_view text, bool begins_line) const {
    Answer answer = Begins(text, tags_.parameter_end);
    if (source_.constrained) return answer;
    if (answer == Answer::kYes) {
      text = absl::StripLeadingAsciiWhitespace(
          text.substr(tags_.parameter_end.size()));
      return std::max(Begins(text, tags_.parameter), EndsCall(text));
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
      if (!source_.constrained && absl::StartsWith(rest, tags_.call_start)) {
        ++quoted_calls;
      } else if (quoted_calls > 0) {
        quoted_calls -= absl::StartsWith(rest, tags_.function_end) ? 1 : 0;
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
    absl::ConsumePrefix(&text, tags_.padding);
    const auto [end, closed] = FindValueEnd(text);
    const std::string written(
        absl::StripSuffix(text.substr(0, end), tags_.padding));
    if (!closed) {
      // Only then is its type certain.
      if (parameter.may_be_string && !parameter.may_be_null &&
          !parameter.may_be_other)
        absl::StrAppend(&json_, absl::StripSuffix(DumpJson(written), "\""));
      return false;
    }
    text = absl::StripPrefix(text.substr(end), tags_.parameter_end);
    const std::optional<Json> value = ParseBareValue(written);
    json_ += DumpJson(value && !IsString(parameter, written, *value)
                          ? *value
                          : Json(written));
    return true;
  }

  const XmlTags& tags_;
  CallSource& source_;
  const Tool& tool_;
  std::string& json_;
  std::vector<std::string> written_;
};

}  // namespace

bool ScanXmlCalls(const XmlTags& tags, CallSource source, ScannedCalls& found) {
  if (!ConsumeTag(tags.function, source.text)) return false;
  const Tool unknown;
  do {
    const std::string name(
        ConsumeUntil(tags.name_end, source.text).value_or(""));
    if (name.empty()) return false;
    const auto tool = std::ranges::find(source.tools, name, &Tool::name);
    found.calls.push_back({name, "{"});
    if (!CallReader(tags, source, tool == source.tools.end() ? unknown : *tool,
                    found.calls.back().arguments)
             .Read())
      return false;
  } while (ConsumeTag(tags.function, source.text) ||
           ConsumeTag(tags.call_start, source.text));
  return source.text.empty();
}

}  // namespace psa::scheduler
