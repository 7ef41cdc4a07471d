#include "scheduler/api/api.h"

#include <algorithm>
#include <limits>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/log.h"
#include "base/net/bearer.h"
#include "base/net/secret.h"
#include "base/status_macros.h"
#include "base/text/field_error.h"
#include "base/text/utf8.h"
#include "scheduler/api/constrained_reply.h"
#include "scheduler/api/default_sampling.h"
#include "scheduler/api/validation.h"
#include "scheduler/limits.h"
#include "scheduler/text/reply_grammar.h"

namespace psa::scheduler {
namespace {

// Whether the reply is a turn of its own, in a chat that is worth keeping until
// that has ended.
bool MayGoOn(const v1::Chat& chat) {
  return !chat.continue_final_message() &&
         (!chat.has_add_generation_prompt() || chat.add_generation_prompt()) &&
         chat.ByteSizeLong() <= kMaxNextTurnBytes;
}

}  // namespace

Api::Api(v1::GetModelResponse model, const model::Tokenizer& tokenizer,
         absl::StatusOr<ChatEncoder> chat, Scheduler& scheduler,
         std::string api_key)
    : model_(std::move(model)),
      tokenizer_(tokenizer),
      chat_(std::move(chat)),
      scheduler_(scheduler),
      api_key_(std::move(api_key)),
      vocabulary_(tokenizer, static_cast<int>(model_.vocabulary_size())),
      compiler_(vocabulary_) {}

absl::Status Api::Authorize(absl::string_view authorization) const {
  if (api_key_.empty()) return absl::OkStatus();
  absl::Status status = CheckAuthorization(kApiKey, api_key_, authorization);
  if (!status.ok())
    scheduler_.metrics().CountRefusal(FinishCause::kUnauthenticated);
  return status;
}

std::string Api::MetricsText() const {
  return scheduler_.metrics().Text(scheduler_.Describe(),
                                   scheduler_.capacity().pool_tokens);
}

std::string Api::NewRequestId(absl::string_view kind) {
  return absl::StrCat(kind, "-", NewSecret());
}

void Api::NoteRefusal(const std::string& id, const absl::Status& error) const {
  const FinishCause cause = FinishCauseOf(error);
  scheduler_.metrics().CountRefusal(cause);
  // Without the error's words, which may quote the request.
  Log(LogLevel::kInfo, "request refused",
      {{"request", id}, {"outcome", NameOf(cause)}});
}

absl::StatusOr<ChatEncoder::Prompt> Api::EncodeChat(
    const v1::Chat& chat) const {
  PSA_RETURN_IF_ERROR(chat_.status());
  return chat_->Encode(chat);
}

absl::StatusOr<ChatEncoder::Prompt> Api::EncodePrompt(
    const v1::GenerateRequest& request) const {
  if (request.has_chat()) return EncodeChat(request.chat());
  ChatEncoder::Prompt prompt;
  if (request.has_tokens()) {
    const auto& ids = request.tokens().ids();
    prompt.tokens.assign(ids.begin(), ids.end());
  } else if (!request.text().empty()) {
    PSA_ASSIGN_OR_RETURN(prompt.tokens, tokenizer_.Encode(request.text(), {}));
  }
  return prompt;
}

absl::StatusOr<Request> Api::Prepare(const std::string& id,
                                     const v1::GenerateRequest& request) const {
  const int vocabulary_size = static_cast<int>(model_.vocabulary_size());
  PSA_RETURN_IF_ERROR(ValidateOptions(request, vocabulary_size));
  PSA_RETURN_IF_ERROR(scheduler_.CheckRoom());
  PSA_ASSIGN_OR_RETURN(ChatEncoder::Prompt prompt, EncodePrompt(request));
  if (prompt.tokens.empty()) return FieldError("prompt", "is empty");
  PSA_RETURN_IF_ERROR(ValidateTokens("prompt", prompt.tokens, vocabulary_size));

  constexpr uint32_t kUnlimited = std::numeric_limits<int>::max();
  uint32_t max_tokens = kUnlimited;
  if (model_.has_default_max_tokens()) max_tokens = model_.default_max_tokens();
  if (request.has_max_tokens()) max_tokens = request.max_tokens();
  Request prepared = {
      .id = id,
      .prompt = std::move(prompt.tokens),
      .reply = {
          .max_tokens = static_cast<int>(std::min(max_tokens, kUnlimited)),
          .min_tokens =
              static_cast<int>(std::min(request.min_tokens(), kUnlimited)),
          .stop = {request.stop().begin(), request.stop().end()},
          .stop_tokens = {request.stop_token_ids().begin(),
                          request.stop_token_ids().end()},
          .ignore_eos = request.ignore_eos(),
          .logprobs = request.has_logprobs(),
          .format = std::move(prompt.format)}};
  v1::SamplingOptions& sampling = *prepared.settings.mutable_sampling();
  sampling = WithDefaults(request.sampling(), model_.default_sampling());
  if (sampling.has_top_k())
    sampling.set_top_k(std::min(sampling.top_k(), model_.vocabulary_size()));
  *prepared.settings.mutable_attention() = request.attention();
  prepared.settings.set_cache_salt(request.cache_salt());
  prepared.settings.set_speculate(request.speculate());
  PSA_RETURN_IF_ERROR(AddPrediction(request.prediction(), prepared));
  if (request.has_chat() && MayGoOn(request.chat()))
    prepared.next_turn.emplace(*chat_, request.chat());
  if (request.has_logprobs()) {
    prepared.settings.set_top_logprobs(request.logprobs());
  }
  if (request.echo()) {
    prepared.reply.echo = request.has_text()
                              ? request.text()
                              : RepairUtf8(tokenizer_.Decode(prepared.prompt));
    prepared.settings.set_score_prompt(request.has_logprobs());
    int64_t count = 0;
    PSA_RETURN_IF_ERROR(CountPromptLogprobs(prepared, count));
  }
  if (request.min_tokens() > 0) {
    prepared.settings.set_min_tokens(request.min_tokens());
    auto& ends = *prepared.settings.mutable_end_tokens();
    ends = request.stop_token_ids();
    const std::span<const int32_t> models = vocabulary_.end_tokens();
    if (!request.ignore_eos()) ends.Add(models.begin(), models.end());
  }
  PSA_RETURN_IF_ERROR(AddGrammar(request, prepared));
  if (request.attention_spans())
    PSA_RETURN_IF_ERROR(AddAttentionSpans(request, prepared));
  // Fields of a newer client would otherwise reach the worker, at any size.
  prepared.settings.DiscardUnknownFields();
  return prepared;
}

absl::Status Api::AddPrediction(absl::string_view text,
                                Request& request) const {
  if (text.empty()) return absl::OkStatus();
  text = text.substr(0, kMaxPredictionBytes);
  PSA_ASSIGN_OR_RETURN(
      const std::vector<int32_t> tokens,
      tokenizer_.Encode(text.substr(0, ValidUtf8Length(text)),
                        {.add_bos = false, .parse_control = false}));
  PSA_RETURN_IF_ERROR(ValidateTokens(
      "prediction", tokens, static_cast<int>(model_.vocabulary_size())));
  request.settings.mutable_prediction()->Add(tokens.begin(), tokens.end());
  return absl::OkStatus();
}

absl::Status Api::AddGrammar(const v1::GenerateRequest& given,
                             Request& request) const {
  ReplyFormat& format = request.reply.format;
  PSA_ASSIGN_OR_RETURN(request.grammar, ReplyGrammar(given, format));
  if (!request.grammar) return absl::OkStatus();
  format.constrained = ConstrainsAnswer(given, format);
  if (given.structured_output().has_json_schema()) {
    PSA_ASSIGN_OR_RETURN(
        Json schema,
        ParseJson(given.structured_output().json_schema(), kJsonLimits));
    request.reply.schema = std::make_shared<Json>(std::move(schema));
  }
  for (const int32_t token : vocabulary_.control_tokens()) {
    if (format.IsTag(tokenizer_.Piece(token)))
      request.settings.mutable_grammar()->add_tag_tokens(token);
  }
  // Only a prompt that fits may wait for the compiler.
  return scheduler_.CheckFits(static_cast<int>(request.prompt.size()));
}

absl::Status Api::AddAttentionSpans(const v1::GenerateRequest& given,
                                    Request& request) const {
  // Only a prompt that fits is worth the search for its blocks.
  PSA_RETURN_IF_ERROR(
      scheduler_.CheckFits(static_cast<int>(request.prompt.size())));
  const std::string text = given.has_tokens()
                               ? RepairUtf8(tokenizer_.Decode(request.prompt))
                               : given.text();
  std::vector<absl::string_view> messages;
  if (!given.has_chat()) messages.emplace_back(text);
  for (const v1::ChatMessage& message : given.chat().messages())
    messages.emplace_back(message.content());
  request.reply.attention_spans.emplace(tokenizer_, request.prompt, messages);
  request.settings.set_weigh_blocks(true);
  return absl::OkStatus();
}

absl::Status Api::CountPromptLogprobs(const Request& request, int64_t& count) {
  if (request.settings.score_prompt())
    count += std::ssize(request.prompt) * (1 + request.settings.top_logprobs());
  if (count <= kMaxPromptLogprobs) return absl::OkStatus();
  return FieldError("echo", "would give more than ", kMaxPromptLogprobs,
                    " log-probabilities; send fewer prompts at once, or ask "
                    "for fewer `logprobs`");
}

absl::StatusOr<std::unique_ptr<Reply>> Api::Submit(
    Request request, std::function<void()> wake) const {
  if (!request.grammar)
    return scheduler_.Submit(std::move(request), std::move(wake));
  auto on_refusal = [this, id = request.id](const absl::Status& error) {
    NoteRefusal(id, error);
  };
  return SubmitConstrained(std::move(request), std::move(wake),
                           std::move(on_refusal), compiler_, scheduler_,
                           constrained_replies_);
}

absl::StatusOr<v1::TokenizeResponse> Api::Tokenize(
    const v1::TokenizeRequest& request) const {
  ChatEncoder::Prompt prompt;
  if (request.has_chat()) {
    PSA_ASSIGN_OR_RETURN(prompt, EncodeChat(request.chat()));
  } else {
    const bool add_bos = !request.has_add_bos() || request.add_bos();
    PSA_ASSIGN_OR_RETURN(
        prompt.tokens, tokenizer_.Encode(request.text(), {.add_bos = add_bos}));
  }
  v1::TokenizeResponse response;
  response.mutable_tokens()->Add(prompt.tokens.begin(), prompt.tokens.end());
  return response;
}

absl::StatusOr<std::string> Api::ApplyTemplate(const v1::Chat& chat) const {
  PSA_ASSIGN_OR_RETURN(ChatEncoder::Prompt prompt, EncodeChat(chat));
  // Whoever tokenizes the text adds BOS again.
  const absl::string_view bos =
      tokenizer_.bos() ? tokenizer_.Piece(*tokenizer_.bos()) : "";
  PSA_ASSIGN_OR_RETURN(const std::vector<int32_t> added,
                       tokenizer_.Encode("", {}));
  return std::string(absl::StripPrefix(prompt.text, added.empty() ? "" : bos));
}

absl::StatusOr<v1::DetokenizeResponse> Api::Detokenize(
    const v1::DetokenizeRequest& request) const {
  if (request.tokens_size() > kMaxDetokenized) {
    return FieldError("tokens", "has more than ", kMaxDetokenized, " entries");
  }
  const std::span tokens(request.tokens().data(), request.tokens().size());
  PSA_RETURN_IF_ERROR(ValidateTokens(
      "tokens", tokens, static_cast<int>(model_.vocabulary_size())));
  v1::DetokenizeResponse response;
  response.set_text(RepairUtf8(tokenizer_.Decode(tokens)));
  return response;
}

v1::GetModelResponse Api::GetModel() const {
  v1::GetModelResponse model = model_;
  model.set_has_chat_template(chat_.ok());
  const Scheduler::Capacity capacity = scheduler_.capacity();
  if (capacity.max_context > 0) model.set_max_context(capacity.max_context);
  model.set_device(capacity.device);
  return model;
}

}  // namespace psa::scheduler
