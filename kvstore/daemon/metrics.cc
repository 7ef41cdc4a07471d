#include "kvstore/daemon/metrics.h"

#include "monitoring/metrics.h"

namespace psa::kvstore {

std::string KvStoreMetricsText(const v1::GetStatsResponse& stats) {
  monitoring::Metrics snapshot;
  const auto gauge = [&snapshot](const char* name, const char* help,
                                 double value) {
    snapshot.GetGauge(name, help).Set(value);
  };
  gauge("psa_kvstore_pools", "Pools, one for each worker.", stats.pools());
  gauge("psa_kvstore_leased_pools", "Pools that a worker holds.",
        stats.leased_pools());
  gauge("psa_kvstore_pool_bytes", "The size of all pools.", stats.pool_bytes());
  gauge("psa_kvstore_slots", "The blocks that all pools have room for.",
        stats.slots());
  gauge("psa_kvstore_granted_slots", "Slots that workers hold for requests.",
        stats.granted_slots());
  gauge("psa_kvstore_cached_slots", "Slots that hold only cached blocks.",
        stats.cached_slots());
  gauge("psa_kvstore_disk_bytes", "The size of the disk tier.",
        stats.disk_bytes());
  gauge("psa_kvstore_disk_used_bytes", "What the disk tier holds.",
        stats.disk_used_bytes());
  return snapshot.Text();
}

}  // namespace psa::kvstore
