#ifndef PSA_SCHEDULER_JSON_API_REPLY_WRITER_H_
#define PSA_SCHEDULER_JSON_API_REPLY_WRITER_H_

#include <string>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/text/json.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

// What every answer says of itself.
struct ReplyHeader {
  std::string id;
  std::string model;
};

// Makes the answer to one HTTP request, in one API's form, from the events of
// its choices.
class ReplyWriter {
 public:
  virtual ~ReplyWriter() = default;

  // Takes an event. If the answer is streamed, returns the server-sent events
  // for it, which after the last event of all end the stream.
  virtual std::string Add(int choice, v1::GenerateStreamResponse event) = 0;
  // The events that end a stream with an error.
  virtual std::string Fail(const absl::Status& error) = 0;
  // Whether a stream that is refused so begins and fails, and gets no HTTP
  // error.
  virtual bool StreamsRefusal(const absl::Status& /*error*/) const {
    return false;
  }

  virtual bool done() const = 0;
  // The body of an answer that is done and not streamed.
  virtual std::string Whole() const = 0;
};

int HttpStatusOf(const absl::Status& error);

// Gives `object` the member `attention_spans`, if the request asked for them.
void AddAttentionSpans(const v1::Summary& summary, Json& object);

// `data` must be one line.
std::string ServerSentEvent(absl::string_view data,
                            absl::string_view name = "");

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_JSON_API_REPLY_WRITER_H_
