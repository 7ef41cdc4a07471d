#ifndef PSA_SCHEDULER_TEXT_REPLY_CHECK_H_
#define PSA_SCHEDULER_TEXT_REPLY_CHECK_H_

#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "base/text/json.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/text/tools/tool.h"

namespace psa::scheduler {

// Validates a whole reply against the schemas that its client gave. A grammar
// should leave nothing to find, but it cannot keep a key from repeating, and it
// is compiled from a rewritten schema by other code.
class ReplyCheck {
 public:
  // `schema` is that of the reply's text, or null.
  explicit ReplyCheck(std::shared_ptr<const Json> schema)
      : schema_(std::move(schema)) {}

  void Add(const v1::Delta& delta);

  // Checks the calls of strict tools, or the text if there is no call.
  absl::Status Finish(std::span<const Tool> tools) const;

 private:
  const std::shared_ptr<const Json> schema_;
  std::string text_;
  std::vector<v1::ToolCall> calls_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_REPLY_CHECK_H_
