#include "kernels/relative_bias.h"

#include <algorithm>

#include "base/divide_up.h"

namespace psa::kernels {

BiasTable::BiasTable(std::span<const float> entries, int rank)
    : rank_(rank), extent_(std::ssize(entries) / rank) {
  for (int64_t state = 0; state < rank; ++state) {
    const auto own = entries.subspan(state * extent_, extent_);
    entries_.insert(entries_.end(), kPadding, 0);
    entries_.insert(entries_.end(), own.begin(), own.end());
    entries_.insert(entries_.end(), kPadding, 0);
  }
}

void RowBiases::Reset(const BiasTable& table, int sealed_blocks) {
  table_ = &table;
  first_block_ =
      std::max(0, sealed_blocks - DivideUp(table.extent(), kBlockTokens));
  blocks_ = sealed_blocks + 1 - first_block_;
  biases_.clear();
}

void RowBiases::Add(const float* states, int row) {
  for (int back = blocks_ - 1; back >= 0; --back) {
    // The distance of the block's last row.
    const int nearest = (back - 1) * kBlockTokens + row + 1;
    float sums[kBlockTokens] = {};
    for (int state = 0; state < table_->rank(); ++state) {
      const float* const entries = table_->entries(state) + nearest;
      for (int i = 0; i < kBlockTokens; ++i)
        sums[i] += states[state] * entries[i];
    }
    biases_.insert(biases_.end(), std::rbegin(sums), std::rend(sums));
  }
}

}  // namespace psa::kernels
