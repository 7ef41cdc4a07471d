#include "kvstore/format/prompt_tally.h"

#include <algorithm>
#include <vector>

namespace psa::kvstore {

PromptTally::PromptTally(const v1::CacheReport& report) {
  for (const v1::CachedPrompt& prompt : report.prompts())
    prompts_[prompt.id()] = prompt;
}

v1::CachedPrompt& PromptTally::Add(const StripeName& name) {
  const auto [found, is_new] = prompts_.try_emplace(name.prompt);
  v1::CachedPrompt& prompt = found->second;
  const uint32_t first = name.end_token - kPrefixTokens;
  prompt.set_id(name.prompt);
  prompt.set_first_token(is_new ? first
                                : std::min(first, prompt.first_token()));
  prompt.set_end_token(std::max(name.end_token, prompt.end_token()));
  return prompt;
}

void PromptTally::WriteTo(v1::CacheReport& report) const {
  constexpr size_t kMostListed = 10'000;
  std::vector<const v1::CachedPrompt*> listed;
  listed.reserve(prompts_.size());
  for (const auto& [id, prompt] : prompts_) listed.push_back(&prompt);
  std::ranges::sort(listed, std::greater(), [](const v1::CachedPrompt* prompt) {
    return std::pair(prompt->end_token() - prompt->first_token(), prompt->id());
  });
  report.set_prompt_count(
      std::max<uint64_t>(report.prompt_count(), listed.size()));
  listed.resize(std::min(listed.size(), kMostListed));
  report.clear_prompts();
  for (const v1::CachedPrompt* prompt : listed) *report.add_prompts() = *prompt;
}

bool Covers(const v1::CacheCommand::Evict& command, uint64_t prompt) {
  return command.all() || std::ranges::count(command.ids(), prompt) > 0;
}

}  // namespace psa::kvstore
