#include "scheduler/anthropic/reply.h"

#include <utility>

#include "base/text/json.h"

namespace psa::scheduler {
namespace {

const char* ErrorType(int http_status) {
  switch (http_status) {
    case 401:
      return "authentication_error";
    case 404:
      return "not_found_error";
    case 429:
      return "rate_limit_error";
    case 503:
      return "overloaded_error";
    default:
      return http_status >= 500 ? "api_error" : "invalid_request_error";
  }
}

Json ErrorJson(int http_status, const absl::Status& error) {
  return {{"type", "error"},
          {"error",
           {{"type", ErrorType(http_status)},
            {"message", std::string(error.message())}}}};
}

// Here the input's tokens are only those that were not cached.
Json UsageJson(const v1::Usage& usage) {
  const uint32_t cached = usage.prompt_tokens_details().cached_tokens();
  return {{"input_tokens", usage.prompt_tokens() - cached},
          {"cache_read_input_tokens", cached},
          {"cache_creation_input_tokens", 0},
          {"output_tokens", usage.completion_tokens()}};
}

Json StopJson(const v1::Summary& summary) {
  const v1::FinishReason reason = summary.finish_reason();
  if (reason == v1::FINISH_REASON_STOP && !summary.stop_string().empty())
    return {{"stop_reason", "stop_sequence"},
            {"stop_sequence", summary.stop_string()}};
  return {
      {"stop_reason", reason == v1::FINISH_REASON_LENGTH       ? "max_tokens"
                      : reason == v1::FINISH_REASON_TOOL_CALLS ? "tool_use"
                                                               : "end_turn"},
      {"stop_sequence", nullptr}};
}

class MessagesWriter final : public BlockWriter {
 public:
  MessagesWriter(const BlockStyle& style, ReplyHeader header)
      : BlockWriter(style), header_(std::move(header)) {}

  std::string Whole() const override {
    Json message = EmptyMessage(summary().usage());
    for (const Block& block : blocks())
      message["content"].push_back(BlockJson(block));
    message.update(StopJson(summary()));
    AddAttentionSpans(summary(), message);
    return DumpJson(message);
  }

 private:
  using enum Block::Kind;

  void OnStart(int prompt_tokens) override {
    v1::Usage usage;
    usage.set_prompt_tokens(prompt_tokens);
    Send("message_start", {{"message", EmptyMessage(usage)}});
  }

  void OnOpen() override {
    Send("content_block_start",
         {{"index", last_index()},
          {"content_block", BlockJson(blocks().back())}});
  }

  void OnText(const std::string& text) override {
    const Block::Kind kind = blocks().back().kind;
    const Json delta =
        kind == kText ? Json{{"type", "text_delta"}, {"text", text}}
        : kind == kReasoning
            ? Json{{"type", "thinking_delta"}, {"thinking", text}}
            : Json{{"type", "input_json_delta"}, {"partial_json", text}};
    Send("content_block_delta", {{"index", last_index()}, {"delta", delta}});
  }

  void OnClose() override {
    Send("content_block_stop", {{"index", last_index()}});
  }

  void OnKeepAlive() override { Send("ping", Json::object()); }

  void OnEnd() override {
    Json event = {{"delta", StopJson(summary())},
                  {"usage", UsageJson(summary().usage())}};
    AddAttentionSpans(summary(), event);
    Send("message_delta", event);
    Send("message_stop", Json::object());
  }

  void OnError(const absl::Status& error) override {
    Send("error", ErrorJson(HttpStatusOf(error), error));
  }

  static Json BlockJson(const Block& block) {
    if (block.kind == kText) return {{"type", "text"}, {"text", block.text}};
    if (block.kind == kReasoning)
      return {
          {"type", "thinking"}, {"thinking", block.text}, {"signature", ""}};
    return {{"type", "tool_use"},
            {"id", block.id},
            {"name", block.name},
            {"input", ParseJson(block.text).value_or(Json::object())}};
  }

  Json EmptyMessage(const v1::Usage& usage) const {
    return {{"id", header_.id},         {"type", "message"},
            {"role", "assistant"},      {"model", header_.model},
            {"content", Json::array()}, {"stop_reason", nullptr},
            {"stop_sequence", nullptr}, {"usage", UsageJson(usage)}};
  }

  const ReplyHeader header_;
};

}  // namespace

std::unique_ptr<ReplyWriter> NewMessagesWriter(const BlockStyle& style,
                                               ReplyHeader header) {
  return std::make_unique<MessagesWriter>(style, std::move(header));
}

std::string AnthropicErrorBody(int http_status, const absl::Status& error) {
  return DumpJson(ErrorJson(http_status, error));
}

}  // namespace psa::scheduler
