#ifndef PSA_BENCH_LOAD_RATE_SEARCH_H_
#define PSA_BENCH_LOAD_RATE_SEARCH_H_

#include <optional>
#include <vector>

namespace psa::bench {

// Looks for the highest request rate that keeps an objective: it doubles or
// halves until the limit is bracketed, then bisects to within a tenth.
class RateSearch {
 public:
  explicit RateSearch(double first_rate) : first_rate_(first_rate) {}

  // Takes any run, also one that another search asked for.
  void Record(double rate, bool kept);

  // The rate to try next. Nothing once the limit is found, or lies over 8 times
  // below the first rate or 64 times above.
  std::optional<double> Next() const;

  // The limit lies between these. Runs are noisy, so a rate only counts as kept
  // if no lower one failed.
  std::optional<double> highest_kept() const;
  std::optional<double> lowest_failed() const { return lowest_failed_; }

 private:
  double first_rate_;
  std::vector<double> kept_;
  std::optional<double> lowest_failed_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_RATE_SEARCH_H_
