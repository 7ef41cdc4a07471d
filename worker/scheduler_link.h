#ifndef PSA_WORKER_SCHEDULER_LINK_H_
#define PSA_WORKER_SCHEDULER_LINK_H_

#include <string>

#include "absl/status/status.h"
#include "psa/v1/worker.pb.h"
#include "worker/plan_runner.h"

namespace psa {

// Joins the scheduler at `target`, waiting for it to come up, and runs its
// plans until the stream ends. Returns why it did.
absl::Status RunPlansFrom(const std::string& target,
                          const v1::WorkerHello& hello, PlanRunner& runner);

}  // namespace psa

#endif  // PSA_WORKER_SCHEDULER_LINK_H_
