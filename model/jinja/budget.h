#ifndef PSA_MODEL_JINJA_BUDGET_H_
#define PSA_MODEL_JINJA_BUDGET_H_

#include <cstdint>

#include "absl/status/status.h"
#include "model/errors.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// Bounds the time and memory of one rendering. A unit of work is about the cost
// of copying a character. Both limits grow with the input, so that a long
// document is never refused for its length.
class Budget {
 public:
  explicit Budget(int64_t input_weight)
      : work_left_((int64_t{1} << 27) + 256 * input_weight),
        max_weight_((int64_t{1} << 22) + 8 * input_weight) {}

  absl::Status Spend(int64_t work) {
    work_left_ -= work;
    if (work_left_ >= 0) return absl::OkStatus();
    return Malformed("rendering takes too many steps");
  }

  // To be asked before making a value that may be much larger than its parts.
  absl::Status Allow(double weight) const {
    if (weight <= max_weight_) return absl::OkStatus();
    return Malformed("a value grows too large");
  }

  absl::Status Allow(const Value& value) const {
    constexpr int kMaxDepth = 128;
    if (value.depth() <= kMaxDepth) return Allow(value.weight());
    return Malformed("a value is nested too deeply");
  }

 private:
  int64_t work_left_;
  int64_t max_weight_;
};

// The work of one pass over a value's own characters or items.
inline int64_t CostOfPass(const Value& value) {
  return value.size() * (value.is_text() ? 1 : Value::kOwnWeight);
}

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_BUDGET_H_
