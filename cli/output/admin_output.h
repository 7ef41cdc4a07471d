#ifndef PSA_CLI_OUTPUT_ADMIN_OUTPUT_H_
#define PSA_CLI_OUTPUT_ADMIN_OUTPUT_H_

#include <map>
#include <string>

#include "psa/v1/admin.pb.h"

namespace psa::cli {

// By the worker's name.
using CacheReports = std::map<std::string, v1::CacheReport>;

// One picture of `psa admin top`.
struct TopFrame {
  // Rates are taken between the two.
  v1::GetStatusResponse before;
  v1::GetStatusResponse status;
  v1::ListRequestsResponse requests;

  double PerSecond(uint64_t (v1::RequestTotals::*counter)() const) const {
    return static_cast<double>((status.totals().*counter)() -
                               (before.totals().*counter)()) /
           (status.uptime_seconds() - before.uptime_seconds());
  }
};

// The text of each of `psa admin`'s answers.
class AdminOutput {
 public:
  virtual ~AdminOutput() = default;

  virtual std::string Stats(const v1::GetStatusResponse& status,
                            const CacheReports& layers) const = 0;
  virtual std::string Top(const TopFrame& frame) const = 0;
  virtual std::string Workers(const v1::GetStatusResponse& status) const = 0;
  virtual std::string Requests(const v1::ListRequestsResponse& list) const = 0;
  virtual std::string Cancelled(
      const v1::CancelRequestResponse& response) const = 0;
  virtual std::string Drained(const v1::DrainRequest& request,
                              const v1::DrainResponse& response) const = 0;
  virtual std::string Prompts(const CacheReports& reports) const = 0;
  virtual std::string Evicted(const CacheReports& reports) const = 0;
  virtual std::string Verified(const CacheReports& reports) const = 0;
};

// Tables with units, and one JSON value. admin_tables.cc and admin_json.cc have
// them.
const AdminOutput& AdminTables();
const AdminOutput& AdminJson();

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_ADMIN_OUTPUT_H_
