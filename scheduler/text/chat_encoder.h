#ifndef PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_
#define PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/chat_template.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/text/chat_parser.h"
#include "scheduler/text/history/template_fit.h"

namespace psa::scheduler {

// Checks a client's chat and makes a prompt of it. Thread-safe.
class ChatEncoder {
 public:
  // The arguments are those of ChatTemplate::Parse.
  static absl::StatusOr<ChatEncoder> Create(
      absl::string_view source, const model::Tokenizer& tokenizer,
      std::optional<absl::CivilDay> date = {});

  struct Prompt {
    std::vector<int32_t> tokens;
    ReplyFormat format;
    // What the template wrote.
    std::string text;
  };
  absl::StatusOr<Prompt> Encode(const v1::Chat& chat) const;

  absl::string_view source() const { return source_; }

 private:
  ChatEncoder() = default;
  ReplyFormat::Thinking ThinkingAfter(const std::vector<int32_t>& prompt) const;

  const model::Tokenizer* tokenizer_ = nullptr;
  std::string source_;
  std::unique_ptr<model::ChatTemplate> template_;
  TemplateFit fit_;
  // Null if it has none.
  const ThoughtTags* thought_tags_ = nullptr;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_CHAT_ENCODER_H_
