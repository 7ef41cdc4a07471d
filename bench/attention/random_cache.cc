#include "bench/attention/random_cache.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "worker/engine/engine_options.h"

namespace psa::bench {

RandomCache::RandomCache(const AttentionBenchOptions& options,
                         kernels::KvType type)
    : shape_{{type, options.head_size},
             options.group,
             1 / std::sqrt(static_cast<float>(options.head_size))},
      sketch_(kernels::FindSummary("sketch")),
      normals_(1 << 20) {
  std::normal_distribution<float> normal;
  for (float& value : normals_) value = normal(random_);
}

absl::StatusOr<RandomCache> RandomCache::Create(
    const AttentionBenchOptions& options, int blocks, kernels::Backend& backend,
    const OnProgress& on_progress) {
  if (options.head_size % kernels::kHeadSizeMultiple != 0) {
    return absl::InvalidArgumentError(absl::StrCat(
        "--head-size must be a multiple of ", kernels::kHeadSizeMultiple));
  }
  PSA_ASSIGN_OR_RETURN(const kernels::KvType type,
                       worker::ParseKvTypeFlag("--kv-type", options.kv_type));
  RandomCache cache(options, type);
  const int64_t bytes = int64_t{options.kv_heads} * blocks *
                        (cache.shape_.layout.bytes() + cache.sketch_bytes());
  if (bytes > AvailableMemoryBytes() / 2) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the longest of --contexts needs ", FormatBytes(bytes),
                     ", more than half of the free memory"));
  }
  PSA_ASSIGN_OR_RETURN(cache.memory_, Mapping::Private(bytes));
  std::byte* next = cache.memory_->data();
  for (int head = 0; head < options.kv_heads; ++head) {
    on_progress("keys and values", 1.0 * head / options.kv_heads);
    next = cache.AddHead(options, blocks, next, backend);
  }
  return cache;
}

const float* RandomCache::Normals(int count) {
  return &normals_[random_() % (normals_.size() - count)];
}

std::byte* RandomCache::AddHead(const AttentionBenchOptions& options,
                                int blocks, std::byte* memory,
                                kernels::Backend& backend) {
  const kernels::BlockLayout& layout = shape_.layout;
  const int size = layout.head_size;
  std::vector<float> keys(layout.elements());
  std::vector<std::byte> open(
      kernels::BlockLayout{kernels::KvType::kF16, layout.head_size}.bytes());
  std::vector<kernels::SummaryBuild> builds;
  blocks_.emplace_back();
  sketches_.emplace_back();
  std::byte* sketch = memory + int64_t{blocks} * layout.bytes();
  for (int block = 0; block < blocks; ++block) {
    const kernels::SealedBlock sealed = {memory, sketch};
    const float* const centre = Normals(size);
    const float* const offsets = Normals(layout.elements());
    for (int first = 0; first < layout.elements(); first += size) {
      for (int c = 0; c < size; ++c) {
        keys[first + c] = options.block_spread * centre[c] +
                          options.row_spread * offsets[first + c];
      }
    }
    const kernels::KvAppend append = {
        .keys = keys.data(),
        .values = Normals(layout.elements()),
        .stride = size,
        .tokens = kernels::kBlockTokens,
        .open = {open.data(), &open[open.size() / 2]},
        .sealed = {&sealed, 1}};
    backend.AppendKv(layout, {&append, 1});
    blocks_.back().push_back(layout.View(memory, sketch));
    sketches_.back().push_back(sketch);
    if (!layout.stores_sketch())
      builds.push_back({sketch_, blocks_.back().back(), sketch});
    memory += layout.bytes();
    sketch += sketch_bytes();
  }
  backend.Summarize(layout, builds);
  return sketch;
}

int RandomCache::sketch_bytes() const {
  return std::max(shape_.layout.sketch().bytes(), shape_.layout.sketch_bytes());
}

void RandomCache::DrawQueries(std::span<float> queries) {
  // The query heads of a group look for much the same: a correlation of 0.64.
  constexpr float kShared = 0.8f, kOwn = 0.6f;
  const int size = shape_.layout.head_size;
  const float* shared = nullptr;
  for (int q = 0; !queries.empty(); ++q, queries = queries.subspan(size)) {
    if (q % shape_.group == 0) shared = Normals(size);
    const float* const own = Normals(size);
    for (int c = 0; c < size; ++c)
      queries[c] = kShared * shared[c] + kOwn * own[c];
  }
}

}  // namespace psa::bench
