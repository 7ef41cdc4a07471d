// A bias that is added to attention scores, and depends on the query and on how
// far back the key lies. Only the back ends in host memory take one.

#ifndef PSA_KERNELS_RELATIVE_BIAS_H_
#define PSA_KERNELS_RELATIVE_BIAS_H_

#include <cstdint>
#include <span>
#include <vector>

#include "kernels/kv/kv_block.h"

namespace psa::kernels {

// A query has rank() states. Its bias at a distance below extent() is the sum
// of each state times that state's entry. At any other distance it is 0.
class BiasTable {
 public:
  // A kernel may read entries so far beyond either end. They are 0.
  static constexpr int kPadding = 2 * kBlockTokens;

  // `entries` is [rank][distance].
  BiasTable(std::span<const float> entries, int rank);

  int rank() const { return rank_; }
  int extent() const { return extent_; }
  // By distance.
  const float* entries(int state) const {
    return &entries_[int64_t{state} * (extent_ + 2 * kPadding) + kPadding];
  }

 private:
  int rank_, extent_;
  std::vector<float> entries_;
};

// The bias of one KV head's queries, for consecutive tokens.
struct RelativeBias {
  explicit operator bool() const { return table != nullptr; }
  const float* StatesOf(int token, int query_head) const {
    return states + int64_t{token} * stride + query_head * table->rank();
  }
  // The same from a later token on, or for later query heads.
  RelativeBias From(int token, int query_head = 0) const {
    return *this ? RelativeBias{table, StatesOf(token, query_head), stride}
                 : *this;
  }

  const BiasTable* table = nullptr;
  const float* states = nullptr;
  // Floats from one token's states to the next's.
  int stride = 0;
};

// The biases of a few queries, for each row of the blocks within their reach.
// The queries lie in the block that follows a head's sealed ones.
class RowBiases {
 public:
  // Begins anew, without queries.
  void Reset(const BiasTable& table, int sealed_blocks);
  // `row` is the query's own. It is -1 for the last row of the sealed blocks.
  void Add(const float* states, int row);

  // Null if the block is out of reach.
  const float* Of(int query, int block) const {
    if (block < first_block_) return nullptr;
    return &biases_[(int64_t{query} * blocks_ + block - first_block_) *
                    kBlockTokens];
  }

 private:
  const BiasTable* table_ = nullptr;
  // The blocks in reach, with the queries' own.
  int first_block_ = 0;
  int blocks_ = 0;
  std::vector<float> biases_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_RELATIVE_BIAS_H_
