#include <algorithm>
#include <cmath>
#include <ctime>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/system.h"
#include "bench/table.h"
#include "cli/output/admin_output.h"

namespace psa::cli {
namespace {

using absl::StrCat;

std::string Bytes(uint64_t bytes) {
  return FormatBytes(static_cast<int64_t>(bytes));
}

std::string Share(uint64_t part, uint64_t whole) {
  return bench::Percent(
      whole == 0 ? NAN : static_cast<double>(part) / static_cast<double>(whole),
      1);
}

std::string Duration(double seconds) {
  if (seconds < 120) return bench::Fixed(seconds, 1) + " s";
  if (seconds < 2 * 3600) return bench::Fixed(seconds / 60, 0) + " min";
  if (seconds < 2 * 86400) return bench::Fixed(seconds / 3600, 1) + " h";
  return bench::Fixed(seconds / 86400, 1) + " days";
}

std::string Plural(uint64_t count, absl::string_view noun) {
  return StrCat(count, " ", noun, count == 1 ? "" : "s");
}

// `instead` is for a table without rows.
std::string Show(const bench::Table& table, const std::string& instead) {
  return table.rows.empty() ? instead + "\n" : ToText(table);
}

std::string Summary(const v1::GetStatusResponse& status) {
  const v1::RequestTotals& totals = status.totals();
  return absl::StrFormat(
      "%s: %s, up %s, %s\n"
      "requests: %d running, %d waiting; %d completed, %d cancelled, %d "
      "failed, %d refused, %d resumed\n"
      "tokens:   %d prompt (%s cached), %d generated (%s of the KV read)\n",
      Printable(status.model()), Printable(status.state()),
      Duration(status.uptime_seconds()),
      Plural(status.workers_size(), "worker"), status.running_requests(),
      status.waiting_requests(), totals.completed(), totals.cancelled(),
      totals.failed(), totals.refused(), totals.resumed(),
      totals.prompt_tokens(),
      Share(totals.cached_tokens(), totals.prompt_tokens()),
      totals.generated_tokens(),
      Share(totals.kv_read_bytes(), totals.kv_dense_bytes()));
}

std::string Tiers(const v1::GetStatusResponse& status) {
  bench::Table tiers = {.header = {"worker", "tier", "capacity", "used", "hits",
                                   "misses", "hit rate", "read", "written"},
                        .label_columns = 2};
  bench::Table caches = {.header = {"worker", "held by requests", "prefix hits",
                                    "stalled", "damaged blocks"}};
  for (const v1::WorkerStatus& worker : status.workers()) {
    if (!worker.has_cache()) continue;
    const v1::CacheStats& cache = worker.cache();
    for (const v1::TierStats& tier : cache.tiers()) {
      tiers.rows.push_back(
          {worker.name(), tier.name(), Bytes(tier.capacity_bytes()),
           Bytes(tier.used_bytes()), StrCat(tier.hits()), StrCat(tier.misses()),
           Share(tier.hits(), tier.hits() + tier.misses()),
           Bytes(tier.read_bytes()), Bytes(tier.written_bytes())});
    }
    caches.rows.push_back(
        {worker.name(), Bytes(cache.held_bytes()),
         Share(cache.prefix_hit_tokens(), cache.prefix_queried_tokens()),
         Duration(cache.stalled_seconds()), StrCat(cache.damaged_blocks())});
  }
  if (caches.rows.empty()) return "";
  return StrCat("\n", ToText(tiers), "\n", ToText(caches));
}

// Summed over the workers.
std::string Layers(const CacheReports& reports) {
  struct Sum {
    uint64_t bytes = 0;
    uint64_t hits = 0;
    uint64_t misses = 0;
  };
  std::map<uint32_t, Sum> sums;
  for (const auto& [worker, report] : reports) {
    for (const v1::LayerStats& layer : report.layers()) {
      Sum& sum = sums[layer.layer()];
      sum.bytes += layer.resident_bytes();
      sum.hits += layer.hits();
      sum.misses += layer.misses();
    }
  }
  bench::Table table = {
      .header = {"layer", "in the pool", "hits", "misses", "hit rate"}};
  for (const auto& [layer, sum] : sums) {
    table.rows.push_back({StrCat(layer), Bytes(sum.bytes), StrCat(sum.hits),
                          StrCat(sum.misses),
                          Share(sum.hits, sum.hits + sum.misses)});
  }
  return sums.empty() ? "" : "\n" + ToText(table);
}

class TableOutput final : public AdminOutput {
 public:
  std::string Stats(const v1::GetStatusResponse& status,
                    const CacheReports& layers) const override {
    return StrCat(Summary(status), Tiers(status), Layers(layers));
  }

  std::string Top(const TopFrame& frame) const override {
    constexpr int kMostRows = 20;
    v1::ListRequestsResponse oldest = frame.requests;
    const int left_out = std::max(0, oldest.requests_size() - kMostRows);
    if (left_out > 0)
      oldest.mutable_requests()->DeleteSubrange(kMostRows, left_out);
    return StrCat(
        Summary(frame.status),
        absl::StrFormat("now:      %.0f prompt and %.0f generated tokens/s\n\n",
                        frame.PerSecond(&v1::RequestTotals::prompt_tokens),
                        frame.PerSecond(&v1::RequestTotals::generated_tokens)),
        Workers(frame.status), "\n", Requests(oldest),
        left_out > 0 ? StrCat("and ", left_out, " more\n") : "");
  }

  std::string Workers(const v1::GetStatusResponse& status) const override {
    bench::Table table = {.header = {"worker", "state", "device", "joined for",
                                     "requests", "context", "pool", "held"},
                          .label_columns = 3};
    for (const v1::WorkerStatus& worker : status.workers()) {
      table.rows.push_back(
          {worker.name(), worker.state(), worker.device(),
           Duration(worker.joined_seconds()), StrCat(worker.requests()),
           StrCat(worker.max_context()), Bytes(worker.pool_bytes()),
           Share(worker.pool_used_bytes(), worker.pool_bytes())});
    }
    return Show(table, "No worker has joined.");
  }

  std::string Requests(const v1::ListRequestsResponse& list) const override {
    bench::Table table = {
        .header = {"request", "state", "worker", "age", "prompt", "cached",
                   "generated", "resumes"},
        .label_columns = 3};
    for (const v1::RequestStatus& request : list.requests()) {
      table.rows.push_back(
          {request.id(), request.state(),
           request.worker().empty() ? "-" : request.worker(),
           Duration(request.age_seconds()), StrCat(request.prompt_tokens()),
           StrCat(request.cached_tokens()),
           StrCat(request.generated_tokens(), "/", request.max_tokens()),
           StrCat(request.resumes())});
    }
    return Show(table, "No request runs or waits.");
  }

  std::string Cancelled(
      const v1::CancelRequestResponse& response) const override {
    return StrCat("Cancelled ", Plural(response.cancelled(), "request"), ".\n");
  }

  std::string Drained(const v1::DrainRequest& request,
                      const v1::DrainResponse& response) const override {
    const std::string who = request.worker().empty()
                                ? "The server"
                                : "Worker " + Printable(request.worker());
    if (request.undo()) return who + " takes requests again.\n";
    return StrCat(who, " takes no new requests, and has ",
                  Plural(response.requests(), "request"),
                  " left. --undo ends this.\n");
  }

  std::string Prompts(const CacheReports& reports) const override {
    bench::Table table = {.header = {"worker", "id", "tokens", "shared before",
                                     "in the pool", "on disk", "last used"},
                          .label_columns = 2};
    uint64_t count = 0;
    for (const auto& [worker, report] : reports) {
      count += report.prompt_count();
      for (const v1::CachedPrompt& prompt : report.prompts()) {
        const double age = std::max(
            0.0, std::difftime(std::time(nullptr), prompt.last_used()));
        table.rows.push_back(
            {worker, absl::StrFormat("%016x", prompt.id()),
             StrCat(prompt.end_token() - prompt.first_token()),
             StrCat(prompt.first_token()), Bytes(prompt.pool_bytes()),
             Bytes(prompt.disk_bytes()),
             prompt.last_used() == 0 ? "-" : Duration(age) + " ago"});
      }
    }
    const size_t shown = table.rows.size();
    return Show(table, "No prompt is cached.") +
           (count > shown ? StrCat("and ", count - shown, " smaller ones\n")
                          : "");
  }

  std::string Evicted(const CacheReports& reports) const override {
    bench::Table table = {
        .header = {"worker", "evicted from the pool", "from disk"}};
    for (const auto& [worker, report] : reports) {
      table.rows.push_back({worker, Bytes(report.evicted_pool_bytes()),
                            Bytes(report.evicted_disk_bytes())});
    }
    return ToText(table);
  }

  std::string Verified(const CacheReports& reports) const override {
    bench::Table table = {.header = {"worker", "verified", "damaged"}};
    for (const auto& [worker, report] : reports) {
      table.rows.push_back({worker, Bytes(report.verified_bytes()),
                            Bytes(report.damaged_bytes())});
    }
    return ToText(table);
  }
};

}  // namespace

const AdminOutput& AdminTables() {
  static const TableOutput output;
  return output;
}

}  // namespace psa::cli
