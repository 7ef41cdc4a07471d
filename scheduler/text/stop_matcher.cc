#include "scheduler/text/stop_matcher.h"

#include <algorithm>

#include "absl/strings/match.h"

namespace psa::scheduler {

std::string StopMatcher::Add(absl::string_view text) {
  if (stopped()) return "";
  held_.append(text.data(), text.size());

  constexpr size_t kNone = std::string::npos;
  std::pair<size_t, size_t> first = {kNone, kNone};  // Its end and its start.
  size_t keep = 0;
  for (const std::string& stop : stops_) {
    if (const size_t start = held_.find(stop); start != kNone) {
      first = std::min(first, {start + stop.size(), start});
    }
    keep = std::max(keep, PartialMatchLength(held_, stop));
  }
  if (const auto [end, start] = first; start != kNone) {
    match_ = held_.substr(start, end - start);
    return Finish().substr(0, start);
  }

  std::string released = held_.substr(0, held_.size() - keep);
  held_.erase(0, released.size());
  return released;
}

size_t PartialMatchLength(absl::string_view text, absl::string_view marker) {
  size_t length = std::min(text.size(), marker.size() - 1);
  while (length > 0 && !absl::EndsWith(text, marker.substr(0, length)))
    --length;
  return length;
}

}  // namespace psa::scheduler
