#include "scheduler/text/chat_encoder.h"

#include <algorithm>
#include <span>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "base/status_macros.h"
#include "base/text/field_error.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"
#include "scheduler/text/history/probes.h"

namespace psa::scheduler {
namespace {

absl::StatusOr<model::ChatMessage> ReadMessage(const v1::ChatMessage& given,
                                               size_t index,
                                               const ToolFormat& calls) {
  // Templates print the role unescaped, so it is never free text.
  const std::string role =
      given.role() == "developer" ? "system" : given.role();
  if (role != "system" && role != "user" && role != "assistant" &&
      role != "tool") {
    return FieldError(
        absl::StrCat("messages[", index, "].role"),
        "must be system, developer, user, assistant or tool, not \"",
        Excerpt(role), "\"");
  }
  model::ChatMessage message = {
      .role = role,
      .content = given.content(),
      .name = given.name(),
      .reasoning_content = given.reasoning(),
      .tool_call_id =
          role == "tool" ? IdForTemplate(calls, given.tool_call_id()) : ""};
  for (const v1::ToolCall& call : given.tool_calls()) {
    message.tool_calls.push_back(
        {IdForTemplate(calls, call.id()), call.name(), call.arguments_json()});
  }
  return message;
}

}  // namespace

absl::StatusOr<ChatEncoder> ChatEncoder::Create(
    absl::string_view source, const model::Tokenizer& tokenizer,
    std::optional<absl::CivilDay> date) {
  ChatEncoder encoder;
  encoder.tokenizer_ = &tokenizer;
  encoder.source_ = std::string(source);
  PSA_ASSIGN_OR_RETURN(encoder.template_,
                       model::ChatTemplate::Parse(source, tokenizer, date));
  encoder.fit_ = ProbeTemplate(*encoder.template_, source);
  for (const auto& [sign, tags] : kThoughtFormats) {
    if (encoder.thought_tags_ == nullptr && absl::StrContains(source, sign))
      encoder.thought_tags_ = &tags;
  }
  return encoder;
}

absl::StatusOr<ChatEncoder::Prompt> ChatEncoder::Encode(
    const v1::Chat& chat) const {
  if (chat.messages().empty() || chat.messages_size() > kMaxMessages) {
    return FieldError("messages", "must have 1 to ", kMaxMessages,
                      " entries, not ", chat.messages_size());
  }
  if (chat.continue_final_message() && chat.add_generation_prompt()) {
    return FieldError("continue_final_message",
                      "cannot go with `add_generation_prompt`");
  }
  model::Chat input = {
      .variables_json = chat.variables_json(),
      .add_generation_prompt = chat.has_add_generation_prompt()
                                   ? chat.add_generation_prompt()
                                   : !chat.continue_final_message(),
      .continue_final_message = chat.continue_final_message()};
  for (const v1::ChatMessage& message : chat.messages()) {
    PSA_ASSIGN_OR_RETURN(
        model::ChatMessage read,
        ReadMessage(message, input.messages.size(), *fit_.tool_format));
    input.messages.push_back(std::move(read));
  }

  Prompt prompt;
  prompt.format.calls = fit_.tool_format;
  if (!chat.tools_json().empty()) {
    PSA_ASSIGN_OR_RETURN(prompt.format.tools, ReadTools(chat.tools_json()));
  }
  if (!prompt.format.tools.empty()) input.tools_json = chat.tools_json();

  auto rendered = RenderFitted(*template_, fit_, input);
  absl::StatusOr<std::vector<int32_t>> tokens =
      rendered.ok() ? template_->Tokenize(*rendered) : rendered.status();
  if (!tokens.ok()) {
    // A template may quote the chat, and gRPC drops a status that is too long.
    return absl::InvalidArgumentError(Excerpt(tokens.status().message(), 1000));
  }
  prompt.tokens = *std::move(tokens);
  prompt.text = std::move(rendered->text);
  if (chat.tool_choice().none())
    prompt.format.forbids_calls =
        !std::exchange(prompt.format.tools, {}).empty();
  prompt.format.thinking = ThinkingAfter(prompt.tokens);
  if (thought_tags_ != nullptr) prompt.format.tags = *thought_tags_;
  return prompt;
}

ReplyFormat::Thinking ChatEncoder::ThinkingAfter(
    const std::vector<int32_t>& prompt) const {
  if (thought_tags_ == nullptr) return ReplyFormat::Thinking::kNever;
  // Enough for the tag and its padding, even at one byte a token.
  const size_t count = std::min<size_t>(prompt.size(), 48);
  const std::string end = tokenizer_->Decode(std::span(prompt).last(count));
  return absl::EndsWith(absl::StripTrailingAsciiWhitespace(end),
                        thought_tags_->open)
             ? ReplyFormat::Thinking::kBegun
             : ReplyFormat::Thinking::kOptional;
}

}  // namespace psa::scheduler
