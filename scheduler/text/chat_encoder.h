#ifndef PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_
#define PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/chat_template.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/text/chat_parser.h"

namespace psa::scheduler {

// Checks a client's chat and makes a prompt of it. Thread-safe.
class ChatEncoder {
 public:
  // `source` is Jinja. `tokenizer` must outlive the result.
  static absl::StatusOr<ChatEncoder> Create(absl::string_view source,
                                            const model::Tokenizer& tokenizer);

  struct Prompt {
    std::vector<int32_t> tokens;
    ReplyFormat format;
  };
  absl::StatusOr<Prompt> Encode(const v1::Chat& chat) const;

 private:
  ChatEncoder() = default;
  ReplyFormat::Thinking ThinkingAfter(const std::vector<int32_t>& prompt) const;

  const model::Tokenizer* tokenizer_ = nullptr;
  std::unique_ptr<model::ChatTemplate> template_;
  bool takes_tools_ = false;
  const ToolFormat* tool_format_ = &kJsonToolFormat;
  // Null if it has none.
  const ThoughtTags* thought_tags_ = nullptr;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_
