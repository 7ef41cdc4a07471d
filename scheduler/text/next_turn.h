#ifndef PSA_SCHEDULER_TEXT_NEXT_TURN_H_
#define PSA_SCHEDULER_TEXT_NEXT_TURN_H_

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "psa/v1/generation.pb.h"
#include "scheduler/text/chat_encoder.h"

namespace psa::scheduler {

// Foresees how a chat's next prompt will begin. Some templates show a past turn
// otherwise than the model wrote it, as by dropping its thoughts, and the
// reply's cached blocks then do not serve.
class NextTurn {
 public:
  // `encoder` must outlive this object and its copies.
  NextTurn(const ChatEncoder& encoder, const v1::Chat& chat)
      : encoder_(&encoder), chat_(std::make_shared<const v1::Chat>(chat)) {}

  // Takes the reply's next token.
  void Add(const v1::Delta& delta);

  // Returns a next prompt with a made-up last message, or nothing unless the
  // template has rewritten a block of `prompt` or the reply. This takes time in
  // proportion to the chat.
  std::vector<int32_t> RewrittenPrompt(std::span<const int32_t> prompt) const;

 private:
  const ChatEncoder* encoder_;
  // The choices of one request share it.
  std::shared_ptr<const v1::Chat> chat_;
  v1::ChatMessage reply_;
  std::vector<int32_t> reply_tokens_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_NEXT_TURN_H_
