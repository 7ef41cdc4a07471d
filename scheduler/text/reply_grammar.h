#ifndef PSA_SCHEDULER_TEXT_REPLY_GRAMMAR_H_
#define PSA_SCHEDULER_TEXT_REPLY_GRAMMAR_H_

#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/text/chat_parser.h"

namespace psa::scheduler {

// Whether the request limits what may follow the model's thoughts.
bool ConstrainsAnswer(const v1::GenerateRequest& request,
                      const ReplyFormat& format);

// The grammar of a whole reply, thoughts and calls included, as one of
// XGrammar's structural tags. None if the request constrains nothing.
absl::StatusOr<std::optional<std::string>> ReplyGrammar(
    const v1::GenerateRequest& request, const ReplyFormat& format);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_REPLY_GRAMMAR_H_
