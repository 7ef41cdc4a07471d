// Writes replies as JSON, in OpenAI's forms.

#ifndef PSA_SCHEDULER_OPENAI_REPLY_H_
#define PSA_SCHEDULER_OPENAI_REPLY_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "base/text/json.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/json_api/reply_writer.h"
#include "scheduler/openai/request.h"

namespace psa::scheduler {

// The answer of /chat/completions or /completions.
class OpenAiReply final : public ReplyWriter {
 public:
  // The `n` choices of each prompt are numbered in a row. Thoughts go under
  // each of `reasoning_keys`.
  OpenAiReply(const AnswerStyle& style, int choices, ReplyHeader header,
              std::vector<std::string> reasoning_keys);

  std::string Add(int choice, v1::GenerateStreamResponse event) override;
  std::string Fail(const absl::Status& error) override;
  bool done() const override { return open_choices_ == 0; }
  std::string Whole() const override;

 private:
  struct Choice {
    // Of a streamed choice, only the summary.
    v1::GenerateResponse whole;
    bool announced = false;
    // Characters in the tokens streamed so far.
    int64_t text_offset = 0;
  };

  bool chat() const { return style_.endpoint == Endpoint::kChat; }
  Json Envelope(Json choices) const;
  void AddUsage(Json& envelope) const;
  // A choice that has `part` and `calls`: all of a reply, or what one event
  // adds.
  Json ChoiceJson(int index, const v1::GenerateResponse& part,
                  const Json& calls, const Choice& before) const;
  std::string Stream(int index, const v1::GenerateStreamResponse& event);
  std::string EndOfStream() const;

  const AnswerStyle style_;
  const ReplyHeader header_;
  const std::vector<std::string> reasoning_keys_;
  const int64_t created_;
  std::vector<Choice> choices_;
  int open_choices_;
};

// The object that describes an error, and a body that holds it.
Json OpenAiError(int http_status, const absl::Status& error);
std::string OpenAiErrorBody(int http_status, const absl::Status& error);

// A whole reply as `psa generate --json` prints it.
std::string ReplyJson(const v1::GenerateResponse& reply);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_REPLY_H_
