#ifndef PSA_BENCH_ATTENTION_RANDOM_CACHE_H_
#define PSA_BENCH_ATTENTION_RANDOM_CACHE_H_

#include <optional>
#include <random>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "base/mapping.h"
#include "bench/attention/attention.h"
#include "kernels/backend.h"

namespace psa::bench {

// Sealed blocks and sketches of random tokens, in host memory, and queries for
// them. A score is a block's normal offset plus a row's.
class RandomCache {
 public:
  // `blocks` are for each KV head.
  static absl::StatusOr<RandomCache> Create(
      const AttentionBenchOptions& options, int blocks,
      kernels::Backend& backend, const OnProgress& on_progress);

  const kernels::AttentionShape& shape() const { return shape_; }
  const kernels::Summary& sketch() const { return *sketch_; }
  // What each block has apart from itself.
  int sketch_bytes() const;
  std::span<const kernels::BlockView> blocks(int head) const {
    return blocks_[head];
  }
  std::span<const std::byte* const> sketches(int head) const {
    return sketches_[head];
  }

  // Fills in new queries, for whole groups.
  void DrawQueries(std::span<float> queries);

 private:
  RandomCache(const AttentionBenchOptions& options, kernels::KvType type);

  // Normal numbers from a random place in `normals_`, for drawing each anew
  // would take longer than the benchmark.
  const float* Normals(int count);
  // Returns the end of the memory that it took.
  std::byte* AddHead(const AttentionBenchOptions& options, int blocks,
                     std::byte* memory, kernels::Backend& backend);

  kernels::AttentionShape shape_;
  const kernels::Summary* sketch_;
  std::mt19937 random_{1};
  std::vector<float> normals_;
  std::optional<Mapping> memory_;
  std::vector<std::vector<kernels::BlockView>> blocks_;
  std::vector<std::vector<const std::byte*>> sketches_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_ATTENTION_RANDOM_CACHE_H_
