#ifndef PSA_KVSTORE_DAEMON_METRICS_H_
#define PSA_KVSTORE_DAEMON_METRICS_H_

#include <string>

#include "psa/v1/kvstore.pb.h"

namespace psa::kvstore {

// A kvstore's figures in Prometheus' text format.
std::string KvStoreMetricsText(const v1::GetStatsResponse& stats);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_METRICS_H_
