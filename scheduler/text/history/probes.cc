#include "scheduler/text/history/probes.h"

#include <algorithm>
#include <initializer_list>
#include <string>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/text/json.h"

namespace psa::scheduler {
namespace {

constexpr char kToolName[] = "probed_tool";
constexpr char kTools[] = R"([{"type": "function", "function": {
  "name": "probed_tool", "description": "Is probed.", "parameters": {
    "type": "object", "required": ["x"],
    "properties": {"x": {"type": "string", "description": "A text."}}}}}])";

// A chat, and the texts that its prompt must have.
struct Probe {
  // `shape` has a word for each message. Its first letter is the role's. The
  // letters after an assistant's "a" give it (t)houghts, te(x)t, a (c)all, or a
  // call whose arguments are (b)roken or a (l)ist. An "o" is a result whose id
  // is no call's.
  Probe(absl::string_view shape, bool with_tools) {
    if (with_tools) chat.tools_json = kTools;
    chat.variables_json = R"({"enable_thinking": true})";
    for (const absl::string_view word : absl::StrSplit(shape, ' ')) {
      if (word[0] == 'a') {
        AddReply(word.substr(1));
      } else if (word == "t") {
        chat.messages.push_back({.role = "tool",
                                 .content = NewText(),
                                 .tool_call_id = CallId(results++)});
      } else if (word == "o") {
        chat.messages.push_back(
            {.role = "tool", .content = NewText(), .tool_call_id = CallId(9)});
      } else {
        chat.messages.push_back({word == "s" ? "system" : "user", NewText()});
      }
    }
  }

  void AddReply(absl::string_view parts) {
    model::ChatMessage& message = chat.messages.emplace_back("assistant");
    results = calls;
    for (const char part : parts) {
      const std::string text = NewText();
      if (part == 't') {
        message.reasoning_content = text;
      } else if (part == 'x') {
        message.content = text;
      } else {
        message.tool_calls.push_back(
            {CallId(calls++), kToolName,
             absl::StrCat(part == 'l' ? "[" : "", R"({"x": ")", text,
                          part == 'b' ? "" : "\"}", part == 'l' ? "]" : "")});
      }
    }
  }

  std::string NewText() {
    return texts.emplace_back(absl::StrCat("Probe", texts.size(), "text"));
  }
  // Mistral's templates want nine letters and digits.
  static std::string CallId(int index) {
    return absl::StrCat("callid00", index);
  }

  model::Chat chat;
  std::vector<std::string> texts;
  int calls = 0;
  int results = 0;
};

class Prober {
 public:
  explicit Prober(const model::ChatTemplate& chat_template)
      : template_(chat_template) {}

  // Each probe is rendered with the repairs that were found before it.
  TemplateFit Run(absl::string_view source) && {
    // With this set, the tools go to the template and are not described.
    fit_.shows_tools = true;
    fit_.shows_tools = absl::StrContains(
        PromptOf(Probe("u", /*with_tools=*/true)), "Is probed.");
    if (fit_.shows_tools) {
      fit_.tool_format = &ToolFormatOf(source);
    } else {
      fit_.repairs = {WriteCallsAsText, WriteResultsAsText};
    }
    // A template that is not made for conversations gets them as they are.
    if (!Shows("u ax u")) return fit_;
    if (fit_.shows_tools) ProbeCalls();
    ProbeThoughts();
    ProbeTurns();
    ProbeEfforts();
    return fit_;
  }

 private:
  // Empty if the template refuses the chat.
  std::string PromptOf(const Probe& probe) const {
    const auto prompt = RenderFitted(template_, fit_, probe.chat);
    return prompt.ok() ? prompt->text : "";
  }

  bool Shows(absl::string_view shape) const {
    // Without tools a template may take other paths, and need not show calls.
    const bool has_calls = shape.find_first_of("cbl") != shape.npos;
    return Shows(shape, fit_.shows_tools) &&
           (has_calls || Shows(shape, /*with_tools=*/false));
  }

  // Whether the prompt has every text, in order. The first system message's may
  // be anywhere.
  bool Shows(absl::string_view shape, bool with_tools) const {
    const Probe probe(shape, with_tools);
    const std::string prompt = PromptOf(probe);
    size_t at = 0;
    for (size_t i = 0; i < probe.texts.size(); ++i) {
      const size_t found = prompt.find(probe.texts[i], at);
      if (found == std::string::npos) return false;
      if (i > 0 || shape[0] != 's') at = found;
    }
    return true;
  }

  void RepairUnlessShown(std::initializer_list<absl::string_view> shapes,
                         TemplateFit::Repair repair) {
    if (!std::ranges::all_of(shapes, [&](auto shape) { return Shows(shape); }))
      fit_.repairs.push_back(repair);
  }

  void ProbeCalls() {
    RepairUnlessShown({"u ac t"}, WriteCallsAsText);
    RepairUnlessShown({"u ac t"}, WriteResultsAsText);
    RepairUnlessShown({"u ab t", "u al t"}, WrapBrokenArguments);
    RepairUnlessShown({"u t", "u ax t", "u ax t ax u"},
                      WriteOrphanResultsAsText);
    RepairUnlessShown({"u ac t o"}, NameResults);
    RepairUnlessShown({"u acc t t"}, SplitParallelCalls);
    if (!fit_.tool_format->spelling.between_names.empty())
      RepairUnlessShown({"u axc t"}, SplitTextFromCalls);
    if (Shows("u axc t")) return;
    fit_.inserts_text_before_calls = true;
    if (Shows("u axc t")) return;
    fit_.inserts_text_before_calls = false;
    // The text may merely come after the calls.
    const Probe probe("u axc t", /*with_tools=*/true);
    if (!absl::StrContains(PromptOf(probe), probe.texts[1]))
      fit_.repairs = {WriteCallsAsText, WriteResultsAsText};
  }

  // Most templates show thoughts only while the assistant's turn goes on.
  void ProbeThoughts() {
    using enum model::ThoughtField;
    for (const auto field : {kReasoningContent, kThinking, kContentPart}) {
      fit_.thought_field = field;
      if (!Shows("u atc t")) continue;
      // A template that expects a string prints a list of parts as it is.
      const std::string prompt = PromptOf(Probe("u atc t", fit_.shows_tools));
      if (absl::StrContains(prompt, "'thinking'") ||
          absl::StrContains(prompt, R"("thinking":)"))
        continue;
      return RepairUnlessShown({"u atxc t"}, JoinThoughtsWithText);
    }
    fit_.thought_field = kReasoningContent;
  }

  void ProbeTurns() {
    // The order matters: a repair can leave a fault that a later one mends.
    RepairUnlessShown({"u ac u", "u ac ax u"}, AnswerOpenCalls);
    RepairUnlessShown({"s s u", "u s", "u ax s u", "u ac t s"},
                      FoldLaterSystemMessages);
    RepairUnlessShown({"s u", "s u ac t"}, FoldSystemIntoUser);
    RepairUnlessShown({"u a", "u a u"}, DropEmptyReplies);
    RepairUnlessShown({"u ac t u"}, FoldUserIntoResult);
    RepairUnlessShown({"s ax u", "ax u", "ac t ax u"}, BeginWithUser);
    RepairUnlessShown({"s", "ax", "ac t"}, AddMissingUser);
    if (fit_.shows_tools) {
      RepairUnlessShown({"u u", "u ax ax u", "u ax ac t ax u"},
                        MergeRepeatedRoles);
    } else {
      // Results in a row read better as one message.
      fit_.repairs.push_back(MergeRepeatedRoles);
    }
  }

  void ProbeEfforts() {
    const auto prompt_with = [&](const Json& variables) {
      Probe probe("u", /*with_tools=*/false);
      probe.chat.variables_json = DumpJson(variables);
      return PromptOf(probe);
    };
    const auto refuses = [&](absl::string_view effort) {
      return prompt_with({{"enable_thinking", true},
                          {"reasoning_effort", std::string(effort)}})
          .empty();
    };
    TemplateFit::Efforts refused;
    for (size_t i = 0; i < kEfforts.size(); ++i)
      refused[i] = refuses(kEfforts[i]);
    // A template that takes any word, as gpt-oss's does, may not know "none".
    const bool knows_none = !refuses("none") && refuses("probed_effort");
    const bool has_switch = prompt_with({{"enable_thinking", true}}) !=
                            prompt_with({{"enable_thinking", false}});
    fit_.reads_strength = absl::StrContains(
        prompt_with({{"reasoning_strength", "probed_effort"}}),
        "probed_effort");
    // The fit gets these last, since it would change the probes above.
    fit_.has_only_effort = knows_none && !has_switch;
    fit_.refused_efforts = refused;
  }

  const model::ChatTemplate& template_;
  TemplateFit fit_;
};

}  // namespace

TemplateFit ProbeTemplate(const model::ChatTemplate& chat_template,
                          absl::string_view source) {
  return Prober(chat_template).Run(source);
}

}  // namespace psa::scheduler
