#ifndef PSA_SCHEDULER_TEXT_STOP_MATCHER_H_
#define PSA_SCHEDULER_TEXT_STOP_MATCHER_H_

#include <string>
#include <utility>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::scheduler {

// Cuts a stream of text before the first stop string to be completed, or the
// longest of those completed at once. The outcome does not depend on how the
// text is split.
class StopMatcher {
 public:
  // No stop string may be empty.
  explicit StopMatcher(std::vector<std::string> stops)
      : stops_(std::move(stops)) {}

  // Returns the text that can no longer be part of a stop string.
  std::string Add(absl::string_view text);
  // Returns what was held back for a stop string that never came.
  std::string Finish() { return std::exchange(held_, ""); }

  bool stopped() const { return !match_.empty(); }
  // The stop string that came, or empty.
  const std::string& match() const { return match_; }

 private:
  std::vector<std::string> stops_;
  std::string held_;
  std::string match_;
};

// The length of the longest end of `text` that `marker` begins with, short of
// the whole marker.
size_t PartialMatchLength(absl::string_view text, absl::string_view marker);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_STOP_MATCHER_H_
