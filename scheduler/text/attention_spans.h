#ifndef PSA_SCHEDULER_TEXT_ATTENTION_SPANS_H_
#define PSA_SCHEDULER_TEXT_ATTENTION_SPANS_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "model/tokenizer.h"
#include "psa/v1/generation.pb.h"
#include "psa/v1/worker.pb.h"

namespace psa::scheduler {

// Tells where in a request's own text its reply looked. Each block of the
// prompt that lies wholly in one message is a span. The first block and those
// that have any of the template are left out, since they draw weight as
// attention sinks.
//
// Spans are in the prompt's order, and do not overlap. Not thread-safe.
class AttentionSpans {
 public:
  // `messages` are the texts from which `prompt` was made, in order.
  AttentionSpans(const model::Tokenizer& tokenizer,
                 std::span<const int32_t> prompt,
                 std::span<const absl::string_view> messages);

  // Counts one decode step.
  void Add(const v1::StepAttention& attention);

  // Adds the heaviest spans, heaviest first.
  void Write(v1::Summary& summary) const;

 private:
  struct Span {
    uint32_t block;
    uint32_t message;
    // In characters, from the start of the message.
    uint32_t start;
    std::string text;
    double weight = 0;
  };

  std::vector<Span> spans_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_ATTENTION_SPANS_H_
