#include "scheduler/text/history/repairs.h"

#include <algorithm>
#include <iterator>
#include <string>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"
#include "base/text/json.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

using model::ChatMessage;
using model::ToolCall;

void AddParagraph(absl::string_view paragraph, std::string& text) {
  absl::StrAppend(&text, text.empty() || paragraph.empty() ? "" : "\n\n",
                  paragraph);
}

// Joins each message to the one before it where `joins` says so.
void JoinNeighbours(
    History& history,
    absl::FunctionRef<bool(const ChatMessage&, const ChatMessage&)> joins) {
  for (ChatMessage& message : std::exchange(history, {})) {
    if (history.empty() || !joins(history.back(), message)) {
      history.push_back(std::move(message));
      continue;
    }
    ChatMessage& before = history.back();
    AddParagraph(message.content, before.content);
    AddParagraph(message.reasoning_content, before.reasoning_content);
    std::ranges::move(message.tool_calls,
                      std::back_inserter(before.tool_calls));
  }
}

// The words are tuned on SmolLM2-1.7B. It echoes any tag around a result, and
// repeats its call unless it is told not to.
ChatMessage ResultAsText(const ChatMessage& result) {
  return {
      .role = "user",
      .content = absl::StrCat("Here is the result:\n", result.content,
                              "\n\nDo not repeat that call. Answer my question "
                              "in a sentence, or call another tool.")};
}

ChatMessage MissingResult(const ToolCall& call) {
  return {.role = "tool", .content = "(no result)", .tool_call_id = call.id};
}

// Moves the results that begin at `next` out of `history`, and passes them.
History TakeResults(History& history, size_t& next) {
  History results;
  while (next < history.size() && history[next].role == "tool")
    results.push_back(std::move(history[next++]));
  return results;
}

// Puts each result at its call's index where their ids match.
void OrderAsCalls(const std::vector<ToolCall>& calls, History& results) {
  for (size_t i = 0; i < std::min(calls.size(), results.size()); ++i) {
    const auto place = results.begin() + i;
    const auto own = std::ranges::find(place, results.end(), calls[i].id,
                                       &ChatMessage::tool_call_id);
    if (own != results.end()) std::iter_swap(place, own);
  }
}

}  // namespace

void WrapBrokenArguments(History& history) {
  for (ChatMessage& message : history) {
    for (ToolCall& call : message.tool_calls) {
      std::string& json = call.arguments_json;
      if (!json.empty() &&
          !ParseJson(json, kJsonLimits).value_or(nullptr).is_object())
        json = DumpJson({{"invalid_json", json}});
    }
  }
}

void WriteCallsAsText(History& history) {
  for (ChatMessage& message : history) {
    for (const ToolCall& call : std::exchange(message.tool_calls, {})) {
      AddParagraph(
          absl::StrCat("<tool_call>\n{\"name\": ", DumpJson(call.name),
                       ", \"arguments\": ",
                       call.arguments_json.empty() ? "{}" : call.arguments_json,
                       "}\n</tool_call>"),
          message.content);
    }
  }
}

void WriteResultsAsText(History& history) {
  for (ChatMessage& message : history) {
    if (message.role == "tool") message = ResultAsText(message);
  }
}

void WriteOrphanResultsAsText(History& history) {
  bool follows_call = false;
  for (ChatMessage& message : history) {
    if (message.role != "tool") {
      follows_call = !message.tool_calls.empty();
    } else if (!follows_call) {
      message = ResultAsText(message);
    }
  }
}

void NameResults(History& history) {
  for (ChatMessage& message : history) {
    if (message.role == "tool" && message.name.empty())
      message.name = "unknown";
  }
}

void AnswerOpenCalls(History& history) {
  for (ChatMessage& message : std::exchange(history, {})) {
    if (!history.empty() && message.role != "tool") {
      for (const ToolCall& call : std::vector(history.back().tool_calls))
        history.push_back(MissingResult(call));
    }
    history.push_back(std::move(message));
  }
}

void SplitParallelCalls(History& history) {
  History given = std::exchange(history, {});
  for (size_t next = 0; next < given.size();) {
    history.push_back(std::move(given[next++]));
    if (history.back().tool_calls.size() < 2) continue;
    const std::vector calls = std::exchange(history.back().tool_calls, {});
    History results = TakeResults(given, next);
    for (size_t i = results.size(); i < calls.size(); ++i)
      results.push_back(MissingResult({}));
    OrderAsCalls(calls, results);
    for (size_t i = 0; i < results.size(); ++i) {
      if (i < calls.size()) {
        if (i > 0) history.push_back({.role = "assistant"});
        history.back().tool_calls = {calls[i]};
        results[i].tool_call_id = calls[i].id;
      }
      history.push_back(std::move(results[i]));
    }
  }
}

void SplitTextFromCalls(History& history) {
  History split;
  for (model::ChatMessage& message : history) {
    if (!message.tool_calls.empty() && !message.content.empty()) {
      split.push_back(
          {.role = message.role,
           .content = std::exchange(message.content, ""),
           .reasoning_content = std::exchange(message.reasoning_content, "")});
    }
    split.push_back(std::move(message));
  }
  history = std::move(split);
}

void JoinThoughtsWithText(History& history) {
  for (ChatMessage& message : history) {
    if (message.tool_calls.empty() || message.content.empty()) continue;
    AddParagraph(message.content, message.reasoning_content);
    message.content = std::exchange(message.reasoning_content, "");
  }
}

void FoldLaterSystemMessages(History& history) {
  for (size_t i = 1; i < history.size(); ++i) {
    if (history[i].role == "system" && history[i - 1].role == "assistant")
      history[i].role = "user";
  }
  JoinNeighbours(history, [](const ChatMessage&, const ChatMessage& message) {
    return message.role == "system";
  });
}

void FoldSystemIntoUser(History& history) {
  if (history.empty() || history[0].role != "system") return;
  history[0].role = "user";
  if (history.size() < 2 || history[1].role != "user") return;
  AddParagraph(history[1].content, history[0].content);
  history.erase(history.begin() + 1);
}

void DropEmptyReplies(History& history) {
  std::erase_if(history, [](const ChatMessage& message) {
    return message.role == "assistant" && message.content.empty() &&
           message.tool_calls.empty();
  });
}

void FoldUserIntoResult(History& history) {
  JoinNeighbours(history,
                 [](const ChatMessage& before, const ChatMessage& message) {
                   return before.role == "tool" && message.role == "user";
                 });
}

void BeginWithUser(History& history) {
  const auto first = std::ranges::find_if(
      history,
      [](const ChatMessage& message) { return message.role != "system"; });
  // Some templates refuse an empty message.
  if (first == history.end() || first->role != "user")
    history.insert(first, {.role = "user", .content = "Begin."});
}

void AddMissingUser(History& history) {
  if (std::ranges::count(history, "user", &ChatMessage::role) == 0)
    BeginWithUser(history);
}

void MergeRepeatedRoles(History& history) {
  JoinNeighbours(
      history, [](const ChatMessage& before, const ChatMessage& message) {
        return before.role == message.role && before.tool_calls.empty() &&
               (message.role == "user" || message.role == "assistant");
      });
}

}  // namespace psa::scheduler
