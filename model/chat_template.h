#ifndef PSA_MODEL_CHAT_TEMPLATE_H_
#define PSA_MODEL_CHAT_TEMPLATE_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "absl/time/civil_time.h"
#include "model/tokenizer.h"

namespace psa::model {

struct ToolCall {
  std::string id;
  std::string name;
  std::string arguments_json;
};

// Fields that are empty are undefined in the template, but for `content`.
struct ChatMessage {
  std::string role;
  std::string content;
  std::string name;
  std::string reasoning_content;
  std::vector<ToolCall> tool_calls;
  std::string tool_call_id;
};

// Where a template looks for a message's thoughts.
enum class ThoughtField {
  kReasoningContent,
  kThinking,
  // The content is then a list, whose first part has the type "thinking".
  kContentPart,
};

struct Chat {
  std::vector<ChatMessage> messages;
  // A JSON array of tools in OpenAI's form, or empty.
  std::string tools_json;
  // A JSON object of further template variables, such as `enable_thinking`, or
  // empty.
  std::string variables_json;
  bool add_generation_prompt = true;
  // Whether the prompt ends with the last message's content.
  bool continue_final_message = false;
  ThoughtField thought_field = ThoughtField::kReasoningContent;
};

struct RenderedChat {
  std::string text;
  // The parts of `text` that the template did not write, in order.
  std::vector<ByteRange> from_request;
};

// A model's Jinja chat template. Thread-safe.
class ChatTemplate {
 public:
  // `tokenizer` must outlive the result. With a `date`, the template is always
  // told that it is the start of that day.
  static absl::StatusOr<std::unique_ptr<ChatTemplate>> Parse(
      absl::string_view source, const Tokenizer& tokenizer,
      std::optional<absl::CivilDay> date = {});

  virtual ~ChatTemplate() = default;

  // A chat that the template refuses is an InvalidArgument error with its
  // words.
  virtual absl::StatusOr<RenderedChat> Render(const Chat& chat) const = 0;

  // The prompt has BOS at most once. Only the template's own text can make a
  // control token: one typed in a message stays text.
  virtual absl::StatusOr<std::vector<int32_t>> Tokenize(
      const RenderedChat& prompt) const = 0;

  // Renders and tokenizes.
  absl::StatusOr<std::vector<int32_t>> Encode(const Chat& chat) const;
};

}  // namespace psa::model

#endif  // PSA_MODEL_CHAT_TEMPLATE_H_
