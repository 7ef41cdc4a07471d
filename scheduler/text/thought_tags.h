#ifndef PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
#define PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_

#include <array>

#include "absl/strings/string_view.h"

namespace psa::scheduler {

// How a family marks the thoughts that come before its answer.
struct ThoughtTags {
  absl::string_view open, close;
  // What may precede the answer, in this order, and is no part of it.
  std::array<absl::string_view, 2> answer_header;
};

// A chat template has the first whose `sign` is in it.
inline constexpr struct {
  absl::string_view sign;
  ThoughtTags tags;
} kThoughtFormats[] = {
    {"<think>", {"<think>", "</think>"}},
    {"</think>", {"<think>", "</think>"}},
    {"[THINK]", {"[THINK]", "[/THINK]"}},
    {"<|channel>", {"<|channel>thought", "<channel|>"}},
    {"<|channel|>analysis",
     {"<|channel|>analysis<|message|>",
      "<|end|>",
      {"<|start|>assistant", "<|channel|>final<|message|>"}}},
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_THOUGHT_TAGS_H_
