#ifndef PSA_MODEL_CHAT_TEMPLATE_H_
#define PSA_MODEL_CHAT_TEMPLATE_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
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
};

// A model's Jinja chat template. Thread-safe.
class ChatTemplate {
 public:
  // `tokenizer` must outlive the result.
  static absl::StatusOr<std::unique_ptr<ChatTemplate>> Parse(
      absl::string_view source, const Tokenizer& tokenizer);

  virtual ~ChatTemplate() = default;

  // The prompt for `chat`, with BOS at most once. Only the template's own text
  // can make a control token: one typed in a message stays text. A chat that
  // the template refuses is an InvalidArgument error with its words.
  virtual absl::StatusOr<std::vector<int32_t>> Encode(
      const Chat& chat) const = 0;
};

}  // namespace psa::model

#endif  // PSA_MODEL_CHAT_TEMPLATE_H_
