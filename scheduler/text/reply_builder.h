#ifndef PSA_SCHEDULER_TEXT_REPLY_BUILDER_H_
#define PSA_SCHEDULER_TEXT_REPLY_BUILDER_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/text/utf8.h"
#include "model/tokenizer.h"
#include "psa/v1/generation.pb.h"
#include "psa/v1/worker.pb.h"
#include "scheduler/text/attention_spans.h"
#include "scheduler/text/chat_parser.h"
#include "scheduler/text/reply_check.h"
#include "scheduler/text/stop_matcher.h"

namespace psa::scheduler {

struct ReplyOptions {
  int max_tokens = 0;
  int min_tokens = 0;
  std::vector<std::string> stop;
  std::vector<int32_t> stop_tokens;
  bool ignore_eos = false;
  bool logprobs = false;
  // The prompt's text, to give back first.
  std::string echo;
  ReplyFormat format;
  // The JSON schema of its text, if it has one.
  std::shared_ptr<const Json> schema;
  // Set if the client asked where the reply looked.
  std::optional<AttentionSpans> attention_spans;
};

// Turns a request's sampled tokens into the deltas that its client sees, and
// decides where the reply ends.
class ReplyBuilder {
 public:
  // `tokenizer` must outlive this object.
  ReplyBuilder(const model::Tokenizer& tokenizer, ReplyOptions options);

  // What a prefill adds to the echo, if anything. One that is run again adds
  // nothing twice.
  std::optional<v1::Echo> AddPrefill(const v1::SequenceOutput& output);

  // Takes the next token. The delta that finishes the reply has all the text
  // that was held back.
  v1::Delta Add(const v1::SequenceOutput& output);

  int tokens() const { return tokens_; }
  bool finished() const { return reason_ != v1::FINISH_REASON_UNSPECIFIED; }
  // An error if the model has ended a reply that breaks a schema.
  const absl::Status& status() const { return status_; }

  // Has what the reply itself tells: no prompt counts and no timings.
  v1::Summary Summarize() const;

 private:
  using Alternatives = google::protobuf::RepeatedPtrField<v1::TokenLogprob>;

  void Describe(const v1::TokenLogprob& chosen,
                const Alternatives& alternatives, v1::Token& token) const;
  void Count(const v1::StepAttention& attention);
  void AddText(absl::string_view text, v1::Delta& delta);
  void Finish(bool ended_by_model, v1::Delta& delta);

  const model::Tokenizer& tokenizer_;
  const int max_tokens_;
  const int min_tokens_;
  const std::vector<int32_t> stop_tokens_;
  const bool ignore_eos_;
  const bool logprobs_;
  // A stop string looks at thoughts only if one names their closing tag.
  const bool stops_in_thoughts_;
  // Text passes through these three in turn.
  Utf8Assembler characters_;
  StopMatcher stops_;
  ChatParser parser_;
  ReplyCheck check_;
  absl::Status status_;

  std::string unechoed_;
  std::optional<AttentionSpans> attention_spans_;
  uint32_t scored_tokens_ = 0;
  int tokens_ = 0;
  v1::FinishReason reason_ = v1::FINISH_REASON_UNSPECIFIED;
  // Sums over the decode steps.
  v1::StepAttention attention_;
  int decode_steps_ = 0;
  int audited_steps_ = 0;
  int drafted_tokens_ = 0;
  int accepted_tokens_ = 0;
};

// Adds one event of a stream to the whole reply.
void Accumulate(const v1::GenerateStreamResponse& event,
                v1::GenerateResponse& whole);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_REPLY_BUILDER_H_
