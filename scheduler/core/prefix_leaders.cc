#include "scheduler/core/prefix_leaders.h"

#include <algorithm>
#include <span>

#include "base/prefix_hash.h"
#include "proto/attention_options.h"

namespace psa::scheduler {

bool PrefixLeaders::CanShare(const Sequence& a, const Sequence& b) const {
  // Exact prefill has no threshold, and counts as 0.
  const auto threshold = [this](const Sequence& sequence) {
    const AttentionSettings settings =
        ResolveAttention(sequence.settings.attention(), defaults_);
    return settings.PrefillsProgressively() ? settings.prefill_threshold : 0;
  };
  return a.settings.cache_salt() == b.settings.cache_salt() &&
         threshold(a) == threshold(b);
}

PrefixLeaders::Leader PrefixLeaders::Find(const Sequence& sequence,
                                          const Running& running) const {
  Leader leader;
  // The last token never comes from the cache.
  const auto tokens = std::span(sequence.tokens).first(sequence.length() - 1);
  for (const Sequence* older : running) {
    if (older == &sequence) break;
    if (!CanShare(*older, sequence)) continue;
    const int shared =
        std::ranges::mismatch(tokens, older->tokens).in1 - tokens.begin();
    if (shared / kPrefixTokens > leader.shared_blocks)
      leader = {older, shared / kPrefixTokens};
  }
  return leader;
}

PrefixLeaders::Leader PrefixLeaders::Of(const Sequence& sequence,
                                        const Running& running) const {
  const auto [known, is_new] = known_.try_emplace(&sequence);
  if (is_new) known->second = Find(sequence, running);
  return known->second;
}

bool PrefixLeaders::ShouldWait(const Sequence& sequence,
                               const Running& running) const {
  const auto [leader, shared_blocks] = Of(sequence, running);
  if (leader == nullptr || leader->prefilled()) return false;
  // A long leader may itself be waiting behind an older prompt.
  const bool leads_now =
      *std::ranges::find_if_not(running, &Sequence::prefilled) == leader;
  if (!leads_now && 2 * sequence.length() < leader->length()) return false;
  return leader->progress.computed_tokens / kPrefixTokens < shared_blocks;
}

void PrefixLeaders::Forget(const Sequence& sequence) {
  std::erase_if(known_, [&](const auto& entry) {
    return entry.first == &sequence || entry.second.sequence == &sequence;
  });
}

}  // namespace psa::scheduler
