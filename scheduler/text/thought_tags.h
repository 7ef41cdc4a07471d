#ifndef PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
#define PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_

#include <array>

#include "absl/strings/string_view.h"

namespace psa::scheduler {

// How a family marks the thoughts that come before its answer.
struct ThoughtTags {
  absl::string_view open, close;
  // Set if a reply is a series of messages with headers, as in Harmony. These
  // two are what follows the thoughts, and the answer's usual header.
  std::array<absl::string_view, 2> answer_header;
  // Whether the tags are never text, and so count in the answer too.
  bool anywhere = false;

  bool has_headers() const { return !answer_header[0].empty(); }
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
    {"<|channel|>analysis",
     {"<|channel|>analysis<|message|>",
      "<|end|>",
      {"<|start|>assistant", "<|channel|>final<|message|>"}}},
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
