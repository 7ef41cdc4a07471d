#ifndef PSA_WORKER_SEQUENCE_PREFIX_CHAIN_H_
#define PSA_WORKER_SEQUENCE_PREFIX_CHAIN_H_

#include <cstdint>
#include <limits>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/prefix_hash.h"
#include "worker/cache/block_manager.h"
#include "worker/cache/cache_layout.h"

namespace psa::worker {

// Stands for a block that a sequence never reaches.
inline constexpr int kNoBlock = std::numeric_limits<int>::max();

// Names a sequence's stripes, by a hash of the model, the KV format, the salt,
// all the tokens up to each one's end, and how those were computed.
class PrefixChain {
 public:
  // `prompt` only labels the stripes, for operators.
  PrefixChain(const PrefixHash& identity, absl::string_view salt,
              std::span<const int32_t> prompt);

  // Says that the blocks from `block` on are prefilled approximately, in the
  // way that `method` names. Those before keep the names of exact blocks. The
  // chain must not yet be longer.
  void Approximate(int block, std::string method);
  // Says that the blocks from `block` on were decoded in the way that `method`
  // names, or were prefilled after such blocks. Their names do not tell which
  // were which, so that a chat of any number of turns finds them.
  void MarkDecoded(int block, std::string method);

  void Extend(std::span<const int32_t> tokens);

  // How many blocks the tokens so far fill.
  int blocks() const { return std::ssize(hashes_) - 1; }
  bool has_decoded() const { return first_decoded_ != kNoBlock; }
  kvstore::StripeName NameOf(int block, int band) const;

 private:
  // The hash of the root, and then one for each block.
  std::vector<PrefixHash> hashes_;
  // The same, as if no block were approximate.
  std::vector<PrefixHash> exact_hashes_;
  // The tokens after the last full block.
  std::vector<int32_t> pending_;
  uint64_t label_ = 0;
  int first_approximate_ = kNoBlock;
  std::string method_;
  int first_decoded_ = kNoBlock;
  std::string decode_method_;
};

struct CachedPrefix {
  int blocks = 0;
  // How far the full-attention layers alone are cached.
  int branch = 0;
};

// The longest prefix of `chain` for which every band has all that it needs.
absl::StatusOr<CachedPrefix> FindPrefix(const PrefixChain& chain,
                                        const CacheLayout& layout,
                                        BlockManager& manager);

// Returns, by band, the stripes that the token after the chain's blocks needs.
// Stored sketches are loaded. It returns nothing if another worker has just
// evicted one, or it is damaged.
absl::StatusOr<std::vector<std::vector<StripeRef>>> AcquirePrefix(
    const PrefixChain& chain, const CacheLayout& layout, BlockManager& manager);

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_PREFIX_CHAIN_H_
