#include "scheduler/text/reply_builder.h"

#include <algorithm>
#include <utility>

#include "absl/strings/match.h"

namespace psa::scheduler {

ReplyBuilder::ReplyBuilder(const model::Tokenizer& tokenizer,
                           ReplyOptions options)
    : tokenizer_(tokenizer),
      max_tokens_(options.max_tokens),
      min_tokens_(options.min_tokens),
      stop_tokens_(std::move(options.stop_tokens)),
      ignore_eos_(options.ignore_eos),
      logprobs_(options.logprobs),
      stops_in_thoughts_(std::ranges::any_of(
          options.stop,
          [&](const std::string& stop) {
            return absl::StrContains(stop, options.format.tags.close);
          })),
      stops_(std::move(options.stop)),
      parser_(std::move(options.format)),
      check_(std::move(options.schema)),
      unechoed_(std::move(options.echo)),
      attention_spans_(std::move(options.attention_spans)) {}

std::optional<v1::Echo> ReplyBuilder::AddPrefill(
    const v1::SequenceOutput& output) {
  v1::Echo echo;
  echo.set_text(std::exchange(unechoed_, ""));
  for (const v1::PromptLogprob& scored : output.prompt_logprobs()) {
    if (scored.position() != scored_tokens_) continue;
    ++scored_tokens_;
    Describe(scored.token(), scored.alternatives(), *echo.add_tokens());
  }
  if (echo.text().empty() && echo.tokens().empty()) return std::nullopt;
  return echo;
}

v1::Delta ReplyBuilder::Add(const v1::SequenceOutput& output) {
  ++tokens_;
  if (output.has_attention()) Count(output.attention());
  drafted_tokens_ += output.drafted_tokens();
  if (output.matched_draft()) ++accepted_tokens_;

  v1::Delta delta;
  const int32_t token = output.sampled().token();
  delta.mutable_token()->set_id(token);
  if (logprobs_)
    Describe(output.sampled(), output.alternatives(), *delta.mutable_token());

  const absl::string_view piece = tokenizer_.Piece(token);
  const bool is_end = tokenizer_.EndsGeneration(token);
  const bool ended_by_model =
      (is_end && !ignore_eos_) || std::ranges::count(stop_tokens_, token) > 0;
  if (!is_end && !ended_by_model &&
      (!tokenizer_.IsControl(token) || parser_.format().IsTag(piece))) {
    AddText(characters_.Add(piece), delta);
  }
  if (ended_by_model || stops_.stopped() || tokens_ == max_tokens_) {
    Finish(ended_by_model, delta);
  }
  check_.Add(delta);
  // A stop of the client's own may cut a reply short anywhere.
  if (is_end && !ignore_eos_ && !stops_.stopped())
    status_ = check_.Finish(parser_.format().tools);
  return delta;
}

void ReplyBuilder::AddText(absl::string_view text, v1::Delta& delta) {
  const std::string rest =
      stops_in_thoughts_ ? std::string(text) : parser_.AddThoughts(text, delta);
  parser_.Add(tokens_ > min_tokens_ ? stops_.Add(rest) : rest, delta);
}

void ReplyBuilder::Finish(bool ended_by_model, v1::Delta& delta) {
  AddText(characters_.Finish(), delta);
  parser_.Add(stops_.Finish(), delta);
  parser_.Finish(delta);
  if (!ended_by_model && !stops_.stopped()) {
    reason_ = v1::FINISH_REASON_LENGTH;
  } else if (parser_.called_tools()) {
    reason_ = v1::FINISH_REASON_TOOL_CALLS;
  } else {
    reason_ = v1::FINISH_REASON_STOP;
  }
}

void ReplyBuilder::Describe(const v1::TokenLogprob& chosen,
                            const Alternatives& alternatives,
                            v1::Token& token) const {
  token.set_id(chosen.token());
  token.set_piece(std::string(tokenizer_.Piece(chosen.token())));
  token.set_logprob(chosen.logprob());
  for (const v1::TokenLogprob& other : alternatives)
    Describe(other, {}, *token.add_alternatives());
}

void ReplyBuilder::Count(const v1::StepAttention& attention) {
  // A model whose layers all have sliding windows reports no reads.
  if (attention.dense_bytes() == 0) return;
  if (attention_spans_) attention_spans_->Add(attention);
  v1::StepAttention& sum = attention_;
  ++decode_steps_;
  sum.set_bytes_read(sum.bytes_read() + attention.bytes_read());
  sum.set_dense_bytes(sum.dense_bytes() + attention.dense_bytes());
  sum.set_estimated_mass(sum.estimated_mass() + attention.estimated_mass());
  if (attention.has_audited_mass()) {
    ++audited_steps_;
    sum.set_audited_mass(sum.audited_mass() + attention.audited_mass());
  }
}

v1::Summary ReplyBuilder::Summarize() const {
  v1::Summary summary;
  summary.set_finish_reason(reason_);
  summary.set_stop_string(stops_.match());
  if (attention_spans_) attention_spans_->Write(summary);
  summary.mutable_usage()->set_completion_tokens(tokens_);
  if (drafted_tokens_ > 0) {
    v1::SpeculationUsage& drafts =
        *summary.mutable_usage()->mutable_speculation();
    drafts.set_drafted_tokens(drafted_tokens_);
    drafts.set_accepted_tokens(accepted_tokens_);
  }
  v1::AttentionUsage& usage = *summary.mutable_usage()->mutable_attention();
  if (decode_steps_ == 0) {
    usage.set_kv_read_fraction(1);
    usage.set_estimated_mass(1);
    return summary;
  }
  usage.set_kv_read_fraction(static_cast<double>(attention_.bytes_read()) /
                             static_cast<double>(attention_.dense_bytes()));
  usage.set_estimated_mass(attention_.estimated_mass() / decode_steps_);
  if (audited_steps_ > 0) {
    usage.set_audited_mass(attention_.audited_mass() / audited_steps_);
    usage.set_audited_steps(audited_steps_);
  }
  return summary;
}

void Accumulate(const v1::GenerateStreamResponse& event,
                v1::GenerateResponse& whole) {
  if (event.has_summary()) *whole.mutable_summary() = event.summary();
  if (event.has_echo()) {
    v1::Echo& echo = *whole.mutable_echo();
    echo.mutable_text()->append(event.echo().text());
    echo.mutable_tokens()->MergeFrom(event.echo().tokens());
  }
  if (!event.has_delta()) return;
  const v1::Delta& delta = event.delta();
  whole.mutable_text()->append(delta.text());
  whole.mutable_reasoning()->append(delta.reasoning());
  whole.mutable_tool_calls()->MergeFrom(delta.tool_calls());
  *whole.add_tokens() = delta.token();
}

}  // namespace psa::scheduler
