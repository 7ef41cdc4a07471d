#include "scheduler/openai/reply.h"

#include <algorithm>
#include <cmath>
#include <ctime>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/field_error.h"
#include "base/text/json.h"
#include "base/text/utf8.h"
#include "scheduler/text/reply_builder.h"

namespace psa::scheduler {
namespace {

using Tokens = google::protobuf::RepeatedPtrField<v1::Token>;

Json FinishReason(const v1::GenerateResponse& reply) {
  switch (reply.summary().finish_reason()) {
    case v1::FINISH_REASON_STOP:
      return "stop";
    case v1::FINISH_REASON_LENGTH:
      return "length";
    case v1::FINISH_REASON_TOOL_CALLS:
      return "tool_calls";
    default:
      return nullptr;
  }
}

// JSON has no infinity; OpenAI writes this number for it.
double Logprob(const v1::Token& token) {
  constexpr double kImpossible = -9999;
  return std::isfinite(token.logprob()) ? token.logprob() : kImpossible;
}

Json ChatToken(const v1::Token& token) {
  const std::string& piece = token.piece();
  return {{"token", RepairUtf8(piece)},
          {"logprob", Logprob(token)},
          {"bytes", std::vector<uint8_t>(piece.begin(), piece.end())}};
}

Json ChatLogprobs(const Tokens& tokens) {
  Json content = Json::array();
  for (const v1::Token& token : tokens) {
    Json& top = content.emplace_back(ChatToken(token))["top_logprobs"];
    top = Json::array();
    for (const v1::Token& other : token.alternatives()) {
      top.push_back(ChatToken(other));
    }
  }
  return {{"content", std::move(content)}, {"refusal", nullptr}};
}

Json CompletionLogprobs(const v1::GenerateResponse& part, int64_t offset) {
  Json pieces, logprobs, tops, offsets;
  for (const Tokens* tokens : {&part.echo().tokens(), &part.tokens()}) {
    for (const v1::Token& token : *tokens) {
      // Nothing predicts a prompt's first token.
      const bool scored =
          tokens == &part.tokens() || !std::isnan(token.logprob());
      Json& top = tops.emplace_back();
      for (const v1::Token& other : token.alternatives())
        top.emplace(RepairUtf8(other.piece()), Logprob(other));
      if (scored) top.emplace(RepairUtf8(token.piece()), Logprob(token));
      pieces.push_back(RepairUtf8(token.piece()));
      logprobs.push_back(scored ? Json(Logprob(token)) : Json());
      offsets.push_back(offset);
      offset += CountCharacters(token.piece());
    }
  }
  return {{"tokens", std::move(pieces)},
          {"token_logprobs", std::move(logprobs)},
          {"top_logprobs", std::move(tops)},
          {"text_offset", std::move(offsets)}};
}

Json ToolCallJson(const v1::ToolCall& call) {
  return {{"id", call.id()},
          {"type", "function"},
          {"function",
           {{"name", call.name()}, {"arguments", call.arguments_json()}}}};
}

Json ToolCallJson(const v1::ToolCallPart& part) {
  Json json = {{"index", part.index()}};
  if (!part.id().empty())
    json.update({{"id", part.id()},
                 {"type", "function"},
                 {"function", {{"name", part.name()}}}});
  json["function"]["arguments"] = part.arguments_json();
  return json;
}

// The choices' usage as one. A prompt counts once, however many choices it has,
// and attention is a mean over all decode steps.
v1::Usage TotalUsage(const std::vector<v1::Usage>& choices, int n) {
  if (choices.size() == 1) return choices.front();
  v1::Usage total;
  double steps = 0;
  double read = 0;
  double estimated = 0;
  double audited = 0;
  double prefilled = 0;
  double prefill_work = 0;
  v1::AttentionUsage& mean = *total.mutable_attention();
  for (size_t i = 0; i < choices.size(); ++i) {
    const v1::Usage& usage = choices[i];
    if (i % n == 0) {
      total.set_prompt_tokens(total.prompt_tokens() + usage.prompt_tokens());
      total.mutable_prompt_tokens_details()->set_cached_tokens(
          total.prompt_tokens_details().cached_tokens() +
          usage.prompt_tokens_details().cached_tokens());
      const double fresh =
          usage.prompt_tokens() - usage.prompt_tokens_details().cached_tokens();
      prefilled += fresh;
      prefill_work += fresh * usage.attention().prefill_fraction();
    }
    total.set_completion_tokens(total.completion_tokens() +
                                usage.completion_tokens());
    v1::SpeculationUsage& drafts = *total.mutable_speculation();
    drafts.set_drafted_tokens(drafts.drafted_tokens() +
                              usage.speculation().drafted_tokens());
    drafts.set_accepted_tokens(drafts.accepted_tokens() +
                               usage.speculation().accepted_tokens());
    const v1::AttentionUsage& attention = usage.attention();
    const double own_steps = std::max(usage.completion_tokens(), 1U) - 1;
    steps += own_steps;
    read += own_steps * attention.kv_read_fraction();
    estimated += own_steps * attention.estimated_mass();
    audited += attention.audited_steps() * attention.audited_mass();
    mean.set_audited_steps(mean.audited_steps() + attention.audited_steps());
  }
  mean.set_kv_read_fraction(steps > 0 ? read / steps : 1);
  mean.set_estimated_mass(steps > 0 ? estimated / steps : 1);
  mean.set_prefill_fraction(prefilled > 0 ? prefill_work / prefilled : 1);
  if (mean.audited_steps() > 0) {
    mean.set_audited_mass(audited / mean.audited_steps());
  }
  return total;
}

Json UsageJson(const v1::Usage& usage) {
  Json attention = {{"kv_read_fraction", usage.attention().kv_read_fraction()},
                    {"estimated_mass", usage.attention().estimated_mass()},
                    {"prefill_fraction", usage.attention().prefill_fraction()}};
  if (usage.attention().has_audited_mass()) {
    attention["audited_mass"] = usage.attention().audited_mass();
    attention["audited_steps"] = usage.attention().audited_steps();
  }
  Json json = {
      {"prompt_tokens", usage.prompt_tokens()},
      {"completion_tokens", usage.completion_tokens()},
      {"total_tokens", usage.prompt_tokens() + usage.completion_tokens()},
      {"prompt_tokens_details",
       {{"cached_tokens", usage.prompt_tokens_details().cached_tokens()}}},
      {"attention", std::move(attention)}};
  if (const v1::SpeculationUsage& drafts = usage.speculation();
      drafts.drafted_tokens() > 0) {
    json["speculation"] = {{"drafted_tokens", drafts.drafted_tokens()},
                           {"accepted_tokens", drafts.accepted_tokens()}};
  }
  return json;
}

Json TimingsJson(const v1::Timings& timings) {
  return {{"queue_ms", timings.queue_ms()},
          {"prefill_ms", timings.prefill_ms()},
          {"decode_ms", timings.decode_ms()}};
}

}  // namespace

OpenAiReply::OpenAiReply(const AnswerStyle& style, int choices,
                         ReplyHeader header,
                         std::vector<std::string> reasoning_keys)
    : style_(style),
      header_(std::move(header)),
      reasoning_keys_(std::move(reasoning_keys)),
      created_(std::time(nullptr)),
      choices_(choices),
      open_choices_(choices) {}

std::string OpenAiReply::Add(int choice, v1::GenerateStreamResponse event) {
  Choice& state = choices_[choice];
  if (style_.prefill_only && event.has_delta()) return "";
  if (style_.prefill_only && event.has_summary()) {
    event.mutable_summary()->set_finish_reason(v1::FINISH_REASON_LENGTH);
    event.mutable_summary()->mutable_usage()->clear_completion_tokens();
  }
  if (event.has_summary()) --open_choices_;
  if (event.has_summary() || !style_.stream) Accumulate(event, state.whole);
  const std::string events = style_.stream ? Stream(choice, event) : "";
  state.text_offset += CountCharacters(event.delta().token().piece());
  for (const v1::Token& token : event.echo().tokens())
    state.text_offset += CountCharacters(token.piece());
  return style_.stream && done() ? events + EndOfStream() : events;
}

std::string OpenAiReply::Fail(const absl::Status& error) {
  return ServerSentEvent(OpenAiErrorBody(HttpStatusOf(error), error));
}

std::string OpenAiReply::Whole() const {
  Json choices = Json::array();
  for (const Choice& choice : choices_) {
    Json calls;
    for (const v1::ToolCall& call : choice.whole.tool_calls()) {
      if (calls.empty() || style_.parallel_tool_calls)
        calls.push_back(ToolCallJson(call));
    }
    choices.push_back(ChoiceJson(static_cast<int>(choices.size()), choice.whole,
                                 calls, Choice()));
  }
  Json envelope = Envelope(std::move(choices));
  AddUsage(envelope);
  return DumpJson(envelope);
}

std::string OpenAiReply::Stream(int index,
                                const v1::GenerateStreamResponse& event) {
  if (event.has_progress()) {
    // A comment, for people who watch the stream.
    const v1::PrefillProgress& progress = event.progress();
    if (progress.done_tokens() == progress.prompt_tokens()) return "";
    return absl::StrCat(": prefill ", progress.done_tokens(), "/",
                        progress.prompt_tokens(), "\n\n");
  }
  v1::GenerateResponse part;
  Accumulate(event, part);
  Json calls;
  for (const v1::ToolCallPart& call : event.delta().tool_call_parts()) {
    if (call.index() == 0 || style_.parallel_tool_calls)
      calls.push_back(ToolCallJson(call));
  }
  if (event.has_delta() && !style_.logprobs && part.text().empty() &&
      part.reasoning().empty() && calls.empty()) {
    return "";
  }
  Json envelope =
      Envelope(Json::array({ChoiceJson(index, part, calls, choices_[index])}));
  choices_[index].announced = true;
  if (style_.include_usage) envelope["usage"] = nullptr;
  return ServerSentEvent(DumpJson(envelope));
}

std::string OpenAiReply::EndOfStream() const {
  if (!style_.include_usage) return ServerSentEvent("[DONE]");
  Json envelope = Envelope(Json::array());
  AddUsage(envelope);
  return ServerSentEvent(DumpJson(envelope)) + ServerSentEvent("[DONE]");
}

Json OpenAiReply::ChoiceJson(int index, const v1::GenerateResponse& part,
                             const Json& calls, const Choice& before) const {
  Json choice = {{"index", index}};
  if (chat()) {
    Json message = Json::object();
    if (!before.announced) message["role"] = "assistant";
    if (!part.text().empty() || (!before.announced && calls.empty())) {
      message["content"] = part.text();
    } else if (!before.announced) {
      message["content"] = nullptr;
    }
    if (!part.reasoning().empty()) {
      for (const std::string& key : reasoning_keys_)
        message[key] = part.reasoning();
    }
    if (!style_.stream) message["refusal"] = nullptr;
    if (!calls.empty()) message["tool_calls"] = calls;
    choice[style_.stream ? "delta" : "message"] = std::move(message);
  } else {
    choice["text"] = part.echo().text() + part.text();
  }
  choice["logprobs"] = nullptr;
  if (style_.logprobs && part.tokens_size() + part.echo().tokens_size() > 0) {
    choice["logprobs"] = chat() ? ChatLogprobs(part.tokens())
                                : CompletionLogprobs(part, before.text_offset);
  }
  choice["finish_reason"] = FinishReason(part);
  AddAttentionSpans(part.summary(), choice);
  return choice;
}

Json OpenAiReply::Envelope(Json choices) const {
  const char* chat_object =
      style_.stream ? "chat.completion.chunk" : "chat.completion";
  return {{"id", header_.id},
          {"object", chat() ? chat_object : "text_completion"},
          {"created", created_},
          {"model", header_.model},
          {"choices", std::move(choices)}};
}

void OpenAiReply::AddUsage(Json& envelope) const {
  std::vector<v1::Usage> usages;
  usages.reserve(choices_.size());
  for (const Choice& choice : choices_) {
    usages.push_back(choice.whole.summary().usage());
  }
  envelope["usage"] = UsageJson(TotalUsage(usages, style_.n));
  if (choices_.size() == 1) {
    envelope["timings"] = TimingsJson(choices_[0].whole.summary().timings());
  }
}

Json OpenAiError(int http_status, const absl::Status& error) {
  Json body = {{"message", std::string(error.message())},
               {"type", http_status >= 500   ? "server_error"
                        : http_status == 429 ? "rate_limit_error"
                                             : "invalid_request_error"},
               {"param", nullptr},
               {"code", nullptr}};
  if (const auto field = BlamedField(error)) body["param"] = *field;
  if (absl::IsOutOfRange(error)) body["code"] = "context_length_exceeded";
  if (absl::IsUnauthenticated(error)) body["code"] = "invalid_api_key";
  if (absl::IsResourceExhausted(error)) body["code"] = "rate_limit_exceeded";
  return body;
}

std::string OpenAiErrorBody(int http_status, const absl::Status& error) {
  return DumpJson({{"error", OpenAiError(http_status, error)}});
}

std::string ReplyJson(const v1::GenerateResponse& reply) {
  Json object = {{"text", reply.text()}};
  if (!reply.reasoning().empty()) object["reasoning"] = reply.reasoning();
  object["request_id"] = reply.summary().request_id();
  object["finish_reason"] = FinishReason(reply);
  object["usage"] = UsageJson(reply.summary().usage());
  object["timings"] = TimingsJson(reply.summary().timings());
  return DumpJson(object);
}

}  // namespace psa::scheduler
