#ifndef PSA_SCHEDULER_API_CONSTRAINED_REPLY_H_
#define PSA_SCHEDULER_API_CONSTRAINED_REPLY_H_

#include <atomic>
#include <functional>
#include <memory>

#include "absl/status/status.h"
#include "grammar/compiler.h"
#include "scheduler/core/scheduler.h"

namespace psa::scheduler {

// Submits a request once its grammar has compiled. No thread waits for that, so
// a slow grammar holds up only other new ones. `on_refusal` hears if the
// request is then refused. `open_replies` counts the result while it exists.
// See Scheduler::Submit.
std::unique_ptr<Reply> SubmitConstrained(
    Request request, std::function<void()> wake,
    std::function<void(const absl::Status&)> on_refusal,
    grammar::Compiler& compiler, Scheduler& scheduler,
    std::atomic<int>& open_replies);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_API_CONSTRAINED_REPLY_H_
