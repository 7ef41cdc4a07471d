#include "worker/speculation/lookup_drafter.h"

#include <algorithm>
#include <cstdlib>
#include <iterator>

namespace psa::worker {
namespace {

constexpr int32_t kSeparator = -1;
// Longer matches count as this long, which bounds the search.
constexpr int kLongestMatch = 24;
// A match this long is taken for copying.
constexpr int kCopyLength = 8;

// The probability that a match of at least `length` goes on for another token.
constexpr struct {
  int length;
  double prior;
} kClasses[] = {
    {0, 0},    {1, 0.15},          {2, 0.35}, {3, 0.5},
    {5, 0.65}, {kCopyLength, 0.8}, {14, 0.9}, {kLongestMatch, 0.94}};

}  // namespace

LookupDrafter::LookupDrafter(std::span<const int32_t> prediction)
    : text_(prediction.begin(), prediction.end()),
      match_{0, prediction.empty() ? 0 : kCopyLength} {
  text_.push_back(kSeparator);
  for (const auto& match_class : kClasses)
    rates_.emplace_back(match_class.prior);
}

AcceptanceRate& LookupDrafter::RateOf(int match_length) {
  size_t index = std::size(kClasses) - 1;
  while (kClasses[index].length > match_length) --index;
  return rates_[index];
}

void LookupDrafter::Append(std::span<const int32_t> tokens, bool in_reply) {
  if (!in_reply) {
    text_.insert(text_.end(), tokens.begin(), tokens.end());
    return;
  }
  for (const int32_t token : tokens) AppendToReply(token);
}

void LookupDrafter::AppendToReply(int32_t token) {
  text_.push_back(token);
  if (match_.length > 0) {
    const bool goes_on = text_[match_.next] == token;
    RateOf(match_.length).Observe(goes_on);
    // The longest match stays the longest for as long as it goes on.
    if (goes_on) {
      match_ = {match_.next + 1, std::min(match_.length + 1, kLongestMatch)};
      return;
    }
    if (match_.length >= kCopyLength) last_copied_ = match_.next;
  }
  match_ = FindMatch();
}

// Among equals the newest wins, or else the nearest to what was last copied.
LookupDrafter::Match LookupDrafter::FindMatch() const {
  const int size = std::ssize(text_);
  const int anchor = last_copied_ > 0 ? last_copied_ : size;
  const int32_t newest = text_.back();
  Match best;
  for (int next = 1; next < size; ++next) {
    if (text_[next - 1] != newest) continue;
    int length = 1;
    while (length < std::min(next, kLongestMatch) &&
           text_[next - 1 - length] == text_[size - 1 - length])
      ++length;
    if (length > best.length ||
        (length == best.length &&
         std::abs(next - anchor) <= std::abs(best.next - anchor)))
      best = {next, length};
  }
  return best;
}

Draft LookupDrafter::Propose(const DraftTerms& terms) {
  Draft draft;
  if (match_.length == 0) return draft;
  double probability = 1;
  for (int i = 0; i < terms.max_tokens; ++i) {
    // A match that runs into the present goes on with the draft itself.
    const size_t at = match_.next + i;
    const int32_t token =
        at < text_.size() ? text_[at] : draft.tokens[at - text_.size()];
    probability *= RateOf(match_.length + i).value();
    if (token == kSeparator || probability < terms.break_even) break;
    draft.tokens.push_back(token);
    draft.expected += probability;
  }
  return draft;
}

}  // namespace psa::worker
