#include "scheduler/text/next_turn.h"

#include <algorithm>
#include <utility>

#include "base/prefix_hash.h"

namespace psa::scheduler {

void NextTurn::Add(const v1::Delta& delta) {
  reply_tokens_.push_back(delta.token().id());
  reply_.mutable_content()->append(delta.text());
  reply_.mutable_reasoning()->append(delta.reasoning());
  reply_.mutable_tool_calls()->MergeFrom(delta.tool_calls());
}

std::vector<int32_t> NextTurn::RewrittenPrompt(
    std::span<const int32_t> prompt) const {
  v1::Chat chat = *chat_;
  (*chat.add_messages() = reply_).set_role("assistant");
  v1::ChatMessage& answer = *chat.add_messages();
  answer.set_role(reply_.tool_calls().empty() ? "user" : "tool");
  answer.set_content("?");
  if (!reply_.tool_calls().empty())
    answer.set_tool_call_id(reply_.tool_calls(0).id());
  absl::StatusOr<ChatEncoder::Prompt> next = encoder_->Encode(chat);
  if (!next.ok()) return {};

  std::vector<int32_t> cached(prompt.begin(), prompt.end());
  cached.insert(cached.end(), reply_tokens_.begin(), reply_tokens_.end());
  // The last token need not have gone through the model.
  cached.resize((cached.size() - 1) / kPrefixTokens * kPrefixTokens);
  if (std::ranges::mismatch(cached, next->tokens).in1 == cached.end())
    return {};
  return std::move(next->tokens);
}

}  // namespace psa::scheduler
