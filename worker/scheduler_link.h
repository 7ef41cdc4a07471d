#ifndef PSA_WORKER_SCHEDULER_LINK_H_
#define PSA_WORKER_SCHEDULER_LINK_H_

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"
#include "grammar/matcher.h"
#include "psa/v1/worker.pb.h"
#include "worker/engine/engine.h"
#include "worker/metrics.h"
#include "worker/speculation/speculator.h"

namespace psa::worker {

struct SchedulerLinkOptions {
  std::string target;
  ClientTls tls;
  // Any user can take an abstract socket's name while its scheduler is down.
  // With this, such a socket is told the secret only if it is this user's.
  bool own_user_only = false;
  // Called when the scheduler takes the worker, and when the two part.
  std::function<void(bool joined)> on_joined;
};

// A worker's connection to its scheduler. All but Run is thread-safe.
class SchedulerLink {
 public:
  // `metrics` must outlive the result.
  static absl::StatusOr<std::unique_ptr<SchedulerLink>> Create(
      SchedulerLinkOptions options, WorkerMetrics& metrics);

  virtual ~SchedulerLink() = default;

  // Joins the scheduler, waiting for it to come up, and runs its plans. When
  // the stream ends it frees every sequence and joins again. `identity` is the
  // hello's name, secret and fingerprint. Returns after Leave or Quit, or with
  // an error if the scheduler refuses the worker or the engine fails.
  virtual absl::Status Run(const v1::WorkerHello& identity, Engine& engine,
                           double audit_rate, grammar::MatcherFactory& matchers,
                           Speculator& speculator) = 0;

  // Ends Run once the scheduler has no more work for this worker.
  virtual void Leave() = 0;
  // Ends Run after the present step.
  virtual void Quit() = 0;

  // For how long the present step has run; 0 between steps.
  virtual std::chrono::steady_clock::duration TimeInStep() const = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SCHEDULER_LINK_H_
