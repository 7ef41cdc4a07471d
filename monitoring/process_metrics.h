#ifndef PSA_MONITORING_PROCESS_METRICS_H_
#define PSA_MONITORING_PROCESS_METRICS_H_

#include <sys/types.h>

#include "monitoring/metrics.h"

namespace psa::monitoring {

// Adds what /proc says of a process's memory, CPU time and descriptors to a
// new `snapshot`. Adds nothing if the process is gone.
void AddProcessMetrics(pid_t pid, const Labels& labels, Metrics& snapshot);

}  // namespace psa::monitoring

#endif  // PSA_MONITORING_PROCESS_METRICS_H_
