#include "scheduler/json_api/block_writer.h"

#include <utility>

namespace psa::scheduler {

std::string BlockWriter::Add(int /*choice*/, v1::GenerateStreamResponse event) {
  Start(event.progress().prompt_tokens());
  if (event.has_delta()) {
    Take(event.delta());
  } else if (event.has_summary()) {
    summary_ = std::move(*event.mutable_summary());
    // Clients look for the text even of an empty reply.
    if (blocks_.empty()) Open({Block::Kind::kText});
    Close();
    if (style_.stream) OnEnd();
  } else if (style_.stream && !event.has_progress()) {
    OnKeepAlive();
  }
  return std::exchange(unsent_, "");
}

std::string BlockWriter::Fail(const absl::Status& error) {
  Start(0);
  OnError(error);
  return std::exchange(unsent_, "");
}

void BlockWriter::Send(const std::string& type, const Json& fields) {
  Json event = {{"type", type}};
  event.update(fields);
  unsent_ += ServerSentEvent(DumpJson(event), type);
}

void BlockWriter::Start(int prompt_tokens) {
  if (!std::exchange(started_, true) && style_.stream) OnStart(prompt_tokens);
}

void BlockWriter::Take(const v1::Delta& delta) {
  ++tokens_;
  if (!delta.reasoning().empty()) reasoning_tokens_ = tokens_;
  // A whole answer has no call that was begun and never completed.
  std::vector<v1::ToolCallPart> parts;
  if (style_.stream) {
    parts.assign(delta.tool_call_parts().begin(),
                 delta.tool_call_parts().end());
  } else {
    for (const v1::ToolCall& call : delta.tool_calls()) {
      parts.emplace_back().set_id(call.id());
      parts.back().set_name(call.name());
      parts.back().set_arguments_json(call.arguments_json());
    }
  }
  // The rest of an open call goes first, since text would close its block.
  auto part = parts.begin();
  for (; part != parts.end() && part->id().empty(); ++part) Take(*part);
  Extend(Block::Kind::kReasoning, delta.reasoning());
  Extend(Block::Kind::kText, delta.text());
  for (; part != parts.end(); ++part) Take(*part);
}

void BlockWriter::Take(const v1::ToolCallPart& part) {
  const bool begins = !part.id().empty();
  calls_ += begins ? 1 : 0;
  if (calls_ > 1 && !style_.parallel_tool_calls) return;
  if (begins)
    Open(
        {.kind = Block::Kind::kToolCall, .id = part.id(), .name = part.name()});
  Extend(Block::Kind::kToolCall, part.arguments_json());
}

void BlockWriter::Extend(Block::Kind kind, const std::string& text) {
  if (text.empty()) return;
  if (!open_ || blocks_.back().kind != kind) Open({kind});
  blocks_.back().text += text;
  if (style_.stream) OnText(text);
}

void BlockWriter::Open(Block block) {
  Close();
  blocks_.push_back(std::move(block));
  open_ = true;
  if (style_.stream) OnOpen();
}

void BlockWriter::Close() {
  if (std::exchange(open_, false) && style_.stream) OnClose();
}

}  // namespace psa::scheduler
