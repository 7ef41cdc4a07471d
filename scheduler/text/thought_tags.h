#ifndef PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
#define PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_

#include <array>

#include "absl/strings/string_view.h"

namespace psa::scheduler {

// How a reply that is a series of messages says what each one is.
struct MessageHeaders {
  // A header begins with one of the first, and ends with one of the second.
  std::array<absl::string_view, 4> starts;
  std::array<absl::string_view, 3> ends;
  // A header that has these begins thoughts, or a call that has no tag.
  absl::string_view of_thoughts, of_call;
  // What a grammar puts after the thoughts, and around the answer. The answer's
  // end may be left out.
  absl::string_view after_thoughts, before_answer, after_answer;
};

// How a family marks the thoughts that come before its answer.
struct ThoughtTags {
  // With headers, `close` ends any message that another follows.
  absl::string_view open, close;
  MessageHeaders headers;
  // Whether the tags are never text, and so count in the answer too.
  bool anywhere = false;

  bool has_headers() const { return !headers.ends[0].empty(); }
};

// A chat template has the first whose `sign` is in it.
inline constexpr struct {
  absl::string_view sign;
  ThoughtTags tags;
} kThoughtFormats[] = {
    {"<think>", {"<think>", "</think>"}},
    {"</think>", {"<think>", "</think>"}},
    {"[THINK]", {"[THINK]", "[/THINK]"}},
    {"<|channel>", {"<|channel>thought", "<channel|>", {}, /*anywhere=*/true}},
    // gpt-oss's Harmony.
    {"<|channel|>analysis",
     {"<|channel|>analysis<|message|>",
      "<|end|>",
      {.starts = {"<|start|>", "<|channel|>", "<|constrain|>", "to="},
       .ends = {"<|message|>"},
       .of_thoughts = "<|channel|>analysis",
       .of_call = "to=functions.",
       .after_thoughts = "<|start|>assistant",
       .before_answer = "<|channel|>final<|message|>"}}},
    // Muse Glimmer.
    {" to=self<|message|>",
     {" to=self<|message|>",
      "<|eom|>",
      {.starts = {"<|start|>", "to=", "<|message|>"},
       .ends = {"<|message|>"},
       .of_thoughts = "to=self<|message|>",
       .after_thoughts = "<|start|>assistant",
       .before_answer = " to=user<|message|>"}}},
    // Inkling 2.
    {"<|content_thinking|>",
     {"<|message_model|><|content_thinking|>",
      "<|end_message|>",
      {.starts = {"<|message_model|>", "<|content_thinking|>",
                  "<|content_text|>"},
       .ends = {"<|content_thinking|>", "<|content_text|>",
                "<|content_invoke_tool_json|>"},
       .of_thoughts = "<|content_thinking|>",
       .before_answer = "<|message_model|><|content_text|>",
       .after_answer = "<|end_message|>"}}},
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
