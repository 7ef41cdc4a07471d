#include "scheduler/text/history/template_fit.h"

#include <algorithm>
#include <span>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

using model::Chat;
using model::RenderedChat;

constexpr absl::string_view kHowToCall = R"(
To call one, write this:
<tool_call>
{"name": NAME, "arguments": {ARGUMENTS}}
</tool_call>
If you need no tool, just answer.)";

// Moves the tools into the system message.
void DescribeTools(const TemplateFit& fit, Chat& chat) {
  History& history = chat.messages;
  if (history.empty() || history[0].role != "system")
    history.insert(history.begin(), {.role = "system"});
  std::string& text = history[0].content;
  absl::StrAppend(&text, text.empty() ? "" : "\n\n", "You have these tools:\n",
                  std::exchange(chat.tools_json, ""),
                  fit.tool_format == &kJsonToolFormat ? kHowToCall : "");
}

// Adds the members that the APIs make optional, and templates may not.
void CompleteTools(Chat& chat) {
  Json tools = ParseJson(chat.tools_json, kJsonLimits).value_or(Json::array());
  const auto fill = [](Json& object, const char* key, const Json& value) {
    if (object.is_object() && object[key].is_null()) object[key] = value;
  };
  for (Json& tool : tools) {
    if (!tool.contains("function") || !tool["function"].is_object()) continue;
    fill(tool, "type", "function");
    Json& function = tool["function"];
    fill(function, "description", "");
    fill(function, "parameters", {{"type", "object"}});
    fill(function["parameters"], "properties", Json::object());
  }
  chat.tools_json = DumpJson(tools);
}

// Replaces an effort that the template refuses with the nearest that it takes.
void FitEffort(const TemplateFit::Efforts& refused, Json& effort) {
  if (refused.all() || !effort.is_string()) return;
  const size_t asked =
      std::ranges::find(kEfforts, effort.get<std::string>()) - kEfforts.begin();
  if (asked == kEfforts.size() || !refused[asked]) return;
  for (size_t distance = 1;; ++distance) {
    // Of two that are as near, the higher comes first.
    for (const size_t other : {asked + distance, asked - distance}) {
      if (other >= kEfforts.size() || refused[other]) continue;
      effort = std::string(kEfforts[other]);
      return;
    }
  }
}

// Puts a request's wishes about thinking as the template reads them.
void FitThinking(const TemplateFit& fit, Chat& chat) {
  constexpr char kEffort[] = "reasoning_effort";
  if (fit.refused_efforts.none() && !fit.reads_strength && !fit.has_only_effort)
    return;
  Json variables = ParseJson(chat.variables_json).value_or(nullptr);
  if (!variables.is_object()) return;
  if (fit.has_only_effort &&
      variables.value("enable_thinking", Json()) == false)
    variables.emplace(kEffort, "none");
  if (!variables.contains(kEffort)) return;
  FitEffort(fit.refused_efforts, variables[kEffort]);
  if (fit.reads_strength)
    variables.emplace("reasoning_strength", Json(variables[kEffort]));
  chat.variables_json = DumpJson(variables);
}

// Where the template itself has written `tag`.
std::vector<size_t> FindTags(const RenderedChat& prompt,
                             absl::string_view tag) {
  std::vector<size_t> places;
  const absl::string_view text = prompt.text;
  auto typed = prompt.from_request.begin();
  for (size_t at = 0; (at = text.find(tag, at)) != text.npos; ++at) {
    while (typed != prompt.from_request.end() && typed->end <= at) ++typed;
    if (typed == prompt.from_request.end() || typed->begin > at)
      places.push_back(at);
  }
  return places;
}

// Puts each of `texts`, which are the request's, at its place in the prompt.
RenderedChat Insert(const RenderedChat& prompt, std::span<const size_t> places,
                    std::span<const std::string> texts) {
  RenderedChat result;
  auto typed = prompt.from_request.begin();
  size_t copied = 0;
  const auto copy_until = [&](size_t end) {
    const size_t shift = result.text.size() - copied;
    for (; typed != prompt.from_request.end() && typed->end <= end; ++typed)
      result.from_request.push_back({typed->begin + shift, typed->end + shift});
    result.text.append(prompt.text, copied, end - copied);
    copied = end;
  };
  for (size_t i = 0; i < texts.size(); ++i) {
    if (texts[i].empty()) continue;
    copy_until(places[i]);
    const size_t begin = result.text.size();
    result.text += RepairUtf8(texts[i]);
    result.from_request.push_back({begin, result.text.size()});
  }
  copy_until(prompt.text.size());
  return result;
}

absl::StatusOr<RenderedChat> RenderWithTextBeforeCalls(
    const model::ChatTemplate& chat_template, const CallSpelling& spelling,
    Chat chat) {
  // A format has one tag before a message's calls, or else one before each.
  const bool tags_each = spelling.prefix.empty();
  std::vector<std::string> texts;
  for (model::ChatMessage& message : chat.messages) {
    if (message.tool_calls.empty()) continue;
    texts.push_back(std::exchange(message.content, ""));
    if (tags_each) texts.resize(texts.size() + message.tool_calls.size() - 1);
  }
  PSA_ASSIGN_OR_RETURN(const RenderedChat prompt, chat_template.Render(chat));
  const std::vector<size_t> places =
      FindTags(prompt, tags_each ? spelling.before_name : spelling.prefix);
  if (places.size() < texts.size()) {
    return absl::InvalidArgumentError(
        "the chat template has no place for text that comes with calls");
  }
  // Any more tags are in the template's instructions, which come first.
  return Insert(prompt, std::span(places).last(texts.size()), texts);
}

absl::StatusOr<RenderedChat> RepairAndRender(
    const model::ChatTemplate& chat_template, const TemplateFit& fit,
    Chat chat) {
  const auto ends_with_reply = [&chat] {
    return !chat.messages.empty() && chat.messages.back().role == "assistant";
  };
  const bool continues_reply = chat.continue_final_message && ends_with_reply();
  for (const TemplateFit::Repair repair : fit.repairs) repair(chat.messages);
  // An empty reply that is to be continued has been dropped with the others.
  if (continues_reply && !ends_with_reply())
    chat.messages.push_back({.role = "assistant"});
  chat.thought_field = fit.thought_field;
  const auto has_both = [](const model::ChatMessage& message) {
    return !message.content.empty() && !message.tool_calls.empty();
  };
  if (!fit.inserts_text_before_calls ||
      std::ranges::none_of(chat.messages, has_both))
    return chat_template.Render(chat);
  return RenderWithTextBeforeCalls(chat_template, fit.tool_format->spelling,
                                   std::move(chat));
}

}  // namespace

absl::StatusOr<RenderedChat> RenderFitted(
    const model::ChatTemplate& chat_template, const TemplateFit& fit,
    const Chat& chat) {
  Chat fitted = chat;
  FitThinking(fit, fitted);
  if (fitted.tools_json.empty())
    return RepairAndRender(chat_template, fit, std::move(fitted));
  if (fit.shows_tools) {
    // No probe could try every schema, so a refusal tells what the tools need.
    absl::StatusOr<RenderedChat> prompt =
        RepairAndRender(chat_template, fit, fitted);
    if (prompt.ok()) return prompt;
    CompleteTools(fitted);
    prompt = RepairAndRender(chat_template, fit, fitted);
    if (prompt.ok()) return prompt;
  }
  DescribeTools(fit, fitted);
  return RepairAndRender(chat_template, fit, std::move(fitted));
}

}  // namespace psa::scheduler
