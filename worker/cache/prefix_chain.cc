#include "worker/cache/prefix_chain.h"

#include <cstring>

#include "base/status_macros.h"

namespace psa::worker {

static_assert(kPrefixTokens == kernels::kBlockTokens);

PrefixChain::PrefixChain(const PrefixHash& identity, absl::string_view salt,
                         std::span<const int32_t> prompt)
    : hashes_{ExtendHash(identity, salt)} {
  const PrefixHash hash = ExtendHash(ExtendHash(hashes_[0], "label"), prompt);
  std::memcpy(&label_, hash.data(), sizeof(label_));
}

void PrefixChain::Extend(std::span<const int32_t> tokens) {
  for (const int32_t token : tokens) {
    pending_.push_back(token);
    if (pending_.size() < kernels::kBlockTokens) continue;
    hashes_.push_back(ExtendHash(hashes_.back(), pending_));
    pending_.clear();
  }
}

kvstore::StripeName PrefixChain::NameOf(int block, int band) const {
  return {ExtendHash(hashes_[block + 1], std::span<const int32_t>(&band, 1)),
          label_, static_cast<uint32_t>((block + 1) * kernels::kBlockTokens)};
}

absl::StatusOr<CachedPrefix> FindPrefix(const PrefixChain& chain,
                                        const CacheLayout& layout,
                                        BlockManager& cache) {
  std::vector<std::vector<PrefixHash>> keys(layout.band_count());
  // By length in blocks: whether each band so far has what it needs.
  std::vector<bool> usable(chain.blocks() + 1, true);
  int longest = chain.blocks();
  for (int band = 0; band < layout.band_count(); ++band) {
    for (int block = 0; block < longest; ++block)
      keys[band].push_back(chain.NameOf(block, band).key);
    PSA_ASSIGN_OR_RETURN(const std::vector<bool> cached,
                         cache.Probe(keys[band]));
    int run_from = 0;
    for (int blocks = 1; blocks <= longest; ++blocks) {
      if (!cached[blocks - 1]) run_from = blocks;
      if (run_from >
          layout.FirstVisibleBlock(band, blocks * kernels::kBlockTokens))
        usable[blocks] = false;
    }
    while (!usable[longest]) --longest;
  }

  CachedPrefix prefix{longest};
  for (int band = 0; band < layout.band_count(); ++band) {
    const auto needed = std::span(keys[band])
                            .first(longest)
                            .subspan(layout.FirstVisibleBlock(
                                band, longest * kernels::kBlockTokens));
    PSA_ASSIGN_OR_RETURN(prefix.stripes.emplace_back(),
                         cache.Acquire(needed, band));
    // Another worker has just evicted one, or its entry was damaged.
    if (prefix.stripes.back().size() < needed.size()) return CachedPrefix();
  }
  return prefix;
}

}  // namespace psa::worker
