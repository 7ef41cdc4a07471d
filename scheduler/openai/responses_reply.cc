#include "scheduler/openai/responses_reply.h"

#include <ctime>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "scheduler/json_api/block_writer.h"
#include "scheduler/openai/reply.h"

namespace psa::scheduler {
namespace {

class ResponsesWriter final : public BlockWriter {
 public:
  ResponsesWriter(const ResponsesRequest& request, ReplyHeader header)
      : BlockWriter(request.style),
        header_(std::move(header)),
        settings_(request.settings),
        tools_(request.tools) {}

  std::string Whole() const override { return DumpJson(FinalResponse()); }

  // Codex shortens its history only when a stream tells it so.
  bool StreamsRefusal(const absl::Status& error) const override {
    return absl::IsOutOfRange(error);
  }

 private:
  using enum Block::Kind;

  void OnStart(int /*prompt_tokens*/) override {
    Emit("created", {{"response", Response("in_progress")}});
    OnKeepAlive();
  }

  void OnOpen() override {
    Emit("output_item.added", {{"output_index", last_index()},
                               {"item", Item(last_index(), /*begins=*/true)}});
    if (blocks().back().kind != kToolCall)
      EmitOfItem("content_part.added", {{"part", Part(blocks().back())}});
  }

  void OnText(const std::string& text) override {
    // A custom tool's input is known only once its arguments are whole.
    if (!IsCustomCall(blocks().back())) EmitText("delta", "delta", text);
  }

  void OnClose() override {
    const Block& block = blocks().back();
    if (IsCustomCall(block)) {
      const std::string input = CustomInput(block.text);
      EmitOfItem("custom_tool_call_input.delta", {{"delta", input}});
      EmitOfItem("custom_tool_call_input.done", {{"input", input}});
    } else if (block.kind == kToolCall) {
      EmitOfItem("function_call_arguments.done",
                 {{"name", ToolOf(block).name}, {"arguments", block.text}});
    } else {
      EmitText("done", "text", block.text);
      EmitOfItem("content_part.done", {{"part", Part(block)}});
    }
    Emit("output_item.done",
         {{"output_index", last_index()}, {"item", Item(last_index())}});
  }

  // Some clients take a comment for silence.
  void OnKeepAlive() override {
    Emit("in_progress", {{"response", Response("in_progress")}});
  }

  void OnEnd() override {
    Emit(cut_off() ? "incomplete" : "completed",
         {{"response", FinalResponse()}});
  }

  void OnError(const absl::Status& error) override {
    Json response = Response("failed");
    Json& described = response["error"] =
        OpenAiError(HttpStatusOf(error), error);
    if (described["code"].is_null()) described["code"] = "server_error";
    Emit("failed", {{"response", std::move(response)}});
  }

  void Emit(absl::string_view type, Json fields) {
    fields["sequence_number"] = sent_++;
    Send(absl::StrCat("response.", type), fields);
  }

  // An event about the last item.
  void EmitOfItem(absl::string_view type, Json fields) {
    fields["item_id"] = ItemId(last_index());
    fields["output_index"] = last_index();
    if (blocks().back().kind != kToolCall) fields["content_index"] = 0;
    Emit(type, std::move(fields));
  }

  void EmitText(absl::string_view stage, const char* key,
                const std::string& text) {
    const Block::Kind kind = blocks().back().kind;
    Json fields = Json::object();
    fields[key] = text;
    if (kind == kText) fields["logprobs"] = Json::array();
    EmitOfItem(absl::StrCat(kind == kText        ? "output_text."
                            : kind == kReasoning ? "reasoning_text."
                                                 : "function_call_arguments.",
                            stage),
               std::move(fields));
  }

  // The model may call a tool that was not offered.
  ClientTool ToolOf(const Block& call) const {
    const auto found = tools_.find(call.name);
    return found != tools_.end() ? found->second
                                 : ClientTool{.name = call.name};
  }

  bool IsCustomCall(const Block& block) const {
    return block.kind == kToolCall && ToolOf(block).custom;
  }

  bool cut_off() const {
    return done() && summary().finish_reason() == v1::FINISH_REASON_LENGTH;
  }

  std::string ItemId(int index) const {
    const Block::Kind kind = blocks()[index].kind;
    return absl::StrCat(kind == kText        ? "msg_"
                        : kind == kReasoning ? "rs_"
                                             : "fc_",
                        header_.id.substr(header_.id.find('-') + 1), "_",
                        index);
  }

  static Json Part(const Block& block) {
    if (block.kind == kReasoning)
      return {{"type", "reasoning_text"}, {"text", block.text}};
    return {{"type", "output_text"},
            {"text", block.text},
            {"annotations", Json::array()}};
  }

  Json Item(int index, bool begins = false) const {
    const Block& block = blocks()[index];
    const bool unfinished = block.kind == kToolCall
                                ? !ParseJson(block.text).ok()
                                : cut_off() && index == last_index();
    Json item = {{"id", ItemId(index)},
                 {"status", begins       ? "in_progress"
                            : unfinished ? "incomplete"
                                         : "completed"}};
    if (block.kind == kToolCall) {
      const ClientTool tool = ToolOf(block);
      item.update({{"type", tool.custom ? "custom_tool_call" : "function_call"},
                   {"call_id", block.id},
                   {"name", tool.name}});
      if (!tool.name_space.empty()) item["namespace"] = tool.name_space;
      item[tool.custom ? "input" : "arguments"] =
          tool.custom ? CustomInput(block.text) : block.text;
      return item;
    }
    item.update(block.kind == kText
                    ? Json{{"type", "message"}, {"role", "assistant"}}
                    : Json{{"type", "reasoning"}, {"summary", Json::array()}});
    item["content"] = begins ? Json::array() : Json::array({Part(block)});
    return item;
  }

  // Without its output.
  Json Response(const char* status) const {
    Json response = {{"id", header_.id},
                     {"object", "response"},
                     {"created_at", created_},
                     {"model", header_.model},
                     {"status", status},
                     {"error", nullptr},
                     {"incomplete_details", nullptr},
                     {"output", Json::array()},
                     {"usage", nullptr},
                     {"store", false}};
    response.update(settings_);
    return response;
  }

  Json FinalResponse() const {
    Json response = Response(cut_off() ? "incomplete" : "completed");
    if (cut_off())
      response["incomplete_details"]["reason"] = "max_output_tokens";
    for (int i = 0; i <= last_index(); ++i)
      response["output"].push_back(Item(i));
    const v1::Usage& usage = summary().usage();
    response["usage"] = {
        {"input_tokens", usage.prompt_tokens()},
        {"input_tokens_details",
         {{"cached_tokens", usage.prompt_tokens_details().cached_tokens()},
          {"cache_write_tokens", 0}}},
        {"output_tokens", usage.completion_tokens()},
        {"output_tokens_details", {{"reasoning_tokens", reasoning_tokens()}}},
        {"total_tokens", usage.prompt_tokens() + usage.completion_tokens()}};
    AddAttentionSpans(summary(), response);
    return response;
  }

  const ReplyHeader header_;
  const Json settings_;
  const ClientTools tools_;
  const int64_t created_ = std::time(nullptr);
  int64_t sent_ = 0;
};

}  // namespace

std::unique_ptr<ReplyWriter> NewResponsesWriter(const ResponsesRequest& request,
                                                ReplyHeader header) {
  return std::make_unique<ResponsesWriter>(request, std::move(header));
}

}  // namespace psa::scheduler
