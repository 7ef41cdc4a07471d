#ifndef PSA_BENCH_TABLE_H_
#define PSA_BENCH_TABLE_H_

#include <string>
#include <vector>

namespace psa::bench {

// Cells of text, for a terminal or a page.
struct Table {
  std::vector<std::string> header;
  // Each as long as the header.
  std::vector<std::vector<std::string>> rows;
  // This many columns lead and align left. The rest are numbers.
  size_t label_columns = 1;
};

// Aligned columns, with control characters escaped.
std::string ToText(const Table& table);

// `value` with this many decimals, or "-" for NaN.
std::string Fixed(double value, int decimals);
// 0.25 as "25%", or "-" for NaN.
std::string Percent(double share, int decimals = 0);

}  // namespace psa::bench

#endif  // PSA_BENCH_TABLE_H_
