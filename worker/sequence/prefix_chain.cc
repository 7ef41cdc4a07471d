#include "worker/sequence/prefix_chain.h"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <utility>

#include "base/status_macros.h"

namespace psa::worker {

static_assert(kPrefixTokens == kernels::kBlockTokens);

PrefixChain::PrefixChain(const PrefixHash& identity, absl::string_view salt,
                         std::span<const int32_t> prompt)
    : hashes_{ExtendHash(identity, salt)}, exact_hashes_(hashes_) {
  const PrefixHash hash = ExtendHash(ExtendHash(hashes_[0], "label"), prompt);
  std::memcpy(&label_, hash.data(), sizeof(label_));
}

void PrefixChain::Approximate(int block, std::string method) {
  first_approximate_ = block;
  method_ = std::move(method);
}

void PrefixChain::MarkDecoded(int block, std::string method) {
  first_decoded_ = block;
  decode_method_ = std::move(method);
}

void PrefixChain::Extend(std::span<const int32_t> tokens) {
  for (const int32_t token : tokens) {
    pending_.push_back(token);
    if (pending_.size() < kernels::kBlockTokens) continue;
    const PrefixHash parent = blocks() == first_approximate_
                                  ? ExtendHash(hashes_.back(), method_)
                                  : hashes_.back();
    exact_hashes_.push_back(ExtendHash(exact_hashes_.back(), pending_));
    hashes_.push_back(blocks() < first_approximate_
                          ? exact_hashes_.back()
                          : ExtendHash(parent, pending_));
    pending_.clear();
  }
}

kvstore::StripeName PrefixChain::NameOf(int block, int band) const {
  const PrefixHash hash =
      block < first_decoded_
          ? hashes_[block + 1]
          : ExtendHash(exact_hashes_[block + 1], decode_method_);
  return {ExtendHash(hash, std::span<const int32_t>(&band, 1)), label_,
          static_cast<uint32_t>((block + 1) * kernels::kBlockTokens)};
}

absl::StatusOr<CachedPrefix> FindPrefix(const PrefixChain& chain,
                                        const CacheLayout& layout,
                                        BlockManager& manager) {
  const auto first_needed = [&](int band, int blocks) {
    return layout.FirstNeededBlock(band, blocks * kernels::kBlockTokens);
  };
  CachedPrefix prefix;
  // The lengths, in blocks, for which each band so far has what it needs.
  std::vector<int> usable(chain.blocks());
  std::iota(usable.begin(), usable.end(), 1);
  std::vector<PrefixHash> keys;
  for (int band = 0; band < layout.band_count() && !usable.empty(); ++band) {
    std::vector<int> needed;
    for (const int blocks : usable) {
      const int next = needed.empty() ? 0 : needed.back() + 1;
      for (int block = std::max(next, first_needed(band, blocks));
           block < blocks; ++block)
        needed.push_back(block);
    }
    keys.clear();
    for (const int block : needed)
      keys.push_back(chain.NameOf(block, band).key);
    PSA_ASSIGN_OR_RETURN(const std::vector<bool> cached, manager.Probe(keys));
    std::vector<int> missing;
    for (size_t i = 0; i < needed.size(); ++i) {
      if (!cached[i]) missing.push_back(needed[i]);
    }
    std::erase_if(usable, [&](int blocks) {
      const auto gap =
          std::ranges::lower_bound(missing, first_needed(band, blocks));
      return gap != missing.end() && *gap < blocks;
    });
    if (layout.IsFullAttention(band))
      prefix.branch = usable.empty() ? 0 : usable.back();
  }
  if (!usable.empty()) prefix.blocks = usable.back();
  return prefix;
}

absl::StatusOr<std::vector<std::vector<StripeRef>>> AcquirePrefix(
    const PrefixChain& chain, const CacheLayout& layout,
    BlockManager& manager) {
  const int blocks = chain.blocks();
  std::vector<std::vector<StripeRef>> stripes;
  for (int band = 0; blocks > 0 && band < layout.band_count(); ++band) {
    std::vector<PrefixHash> keys;
    for (int block =
             layout.FirstNeededBlock(band, blocks * kernels::kBlockTokens);
         block < blocks; ++block)
      keys.push_back(chain.NameOf(block, band).key);
    PSA_ASSIGN_OR_RETURN(stripes.emplace_back(), manager.Acquire(keys, band));
    if (stripes.back().size() < keys.size()) return decltype(stripes)();
  }
  for (const int band : layout.stripe_layout.resident_bands) {
    if (blocks > 0) PSA_RETURN_IF_ERROR(manager.LoadResident(stripes[band]));
  }
  return stripes;
}

}  // namespace psa::worker
