// Writes replies as JSON, in OpenAI's forms.

#ifndef PSA_SCHEDULER_OPENAI_REPLY_H_
#define PSA_SCHEDULER_OPENAI_REPLY_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "base/text/json.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/openai/request.h"

namespace psa::scheduler {

// Makes the answer to one HTTP request from the events of its choices.
class OpenAiReply {
 public:
  // The `n` choices of each prompt are numbered in a row.
  OpenAiReply(const AnswerStyle& style, int choices, std::string id,
              std::string model);

  // Takes an event. If the answer is streamed, returns the server-sent events
  // for it, which after the last event of all end the stream.
  std::string Add(int choice, v1::GenerateStreamResponse event);

  bool done() const { return open_choices_ == 0; }

  // The body of an answer that is done and not streamed.
  std::string Whole() const;

 private:
  struct Choice {
    // Of a streamed choice, only the summary.
    v1::GenerateResponse whole;
    bool announced = false;
    int tool_calls = 0;
    // Characters in the tokens streamed so far.
    int64_t text_offset = 0;
  };

  bool chat() const { return style_.endpoint == Endpoint::kChat; }
  Json Envelope(Json choices) const;
  void AddUsage(Json& envelope) const;
  // A choice that has `part`: all of a reply, or what one event adds.
  Json ChoiceJson(int index, const v1::GenerateResponse& part,
                  const Choice& before) const;
  std::string Stream(int index, const v1::GenerateStreamResponse& event);
  std::string EndOfStream() const;

  const AnswerStyle style_;
  const std::string model_;
  const std::string id_;
  const int64_t created_;
  std::vector<Choice> choices_;
  int open_choices_;
};

// The HTTP status for an error, and its body.
int HttpStatusOf(const absl::Status& error);
std::string ErrorJson(int http_status, const absl::Status& error);

std::string ServerSentEvent(const std::string& json);

// A whole reply as `psa generate --json` prints it.
std::string ReplyJson(const v1::GenerateResponse& reply);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_REPLY_H_
