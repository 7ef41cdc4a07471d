#ifndef PSA_WORKER_SEQUENCE_PREFIX_SHARING_H_
#define PSA_WORKER_SEQUENCE_PREFIX_SHARING_H_

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/attention_settings.h"
#include "worker/sequence/checkpoint_plan.h"
#include "worker/sequence/prefix_chain.h"

namespace psa::worker {

// One sequence's dealings with the prefix cache: it finds what the prompt can
// reuse, and names the stripes that the sequence goes on to make.
class PrefixSharing {
 public:
  // `root` is a chain without tokens. The references must outlive this object.
  PrefixSharing(BlockManager& manager, const CacheLayout& layout,
                const AttentionSettings& attention, PrefixChain root,
                bool cache_replies)
      : manager_(manager),
        layout_(layout),
        attention_(attention),
        shares_replies_(cache_replies && attention.RanksBlocks() &&
                        attention.PrefillsProgressively()),
        root_(std::move(root)),
        chain_(root_),
        plan_(layout, 0, 0) {}

  struct Prefix {
    int length = 0;
    // By band, the stripes that the next token needs.
    std::vector<std::vector<StripeRef>> stripes;
  };
  // Returns the longest cached prefix of `prompt` short of its last token, and
  // goes on from there. A later call starts afresh.
  absl::StatusOr<Prefix> Acquire(std::span<const int32_t> prompt);

  // Says that the next tokens are decoded. Returns false if their blocks, and
  // so all later ones, must not be shared.
  bool BeginDecode();
  void Extend(std::span<const int32_t> tokens) { chain_.Extend(tokens); }
  // Returns no name for a stripe that no other sequence could use.
  std::optional<kvstore::StripeName> NameOf(int block, int band) const;

  // Whole blocks are prefilled progressively from this one on.
  int first_progressive_block() const { return first_progressive_block_; }
  const CheckpointPlan& plan() const { return plan_; }

 private:
  // These two name the rules and the settings that a block's bytes depend on.
  std::string PrefillMethod() const;
  std::string DecodeMethod() const;
  // The names of `tokens` if their blocks are progressive from `block` on.
  PrefixChain ChainOf(std::span<const int32_t> tokens, int block) const;
  // Finds the longest prefix that may serve, and sets the first progressive
  // block to suit it.
  absl::StatusOr<CachedPrefix> Choose(std::span<const int32_t> tokens);

  BlockManager& manager_;
  const CacheLayout& layout_;
  const AttentionSettings& attention_;
  // Decoded blocks are approximate, so a sequence that asks for exact prefill
  // or dense attention neither takes nor leaves any.
  const bool shares_replies_;
  const PrefixChain root_;
  PrefixChain chain_;
  CheckpointPlan plan_;
  int first_progressive_block_ = kNoBlock;
  bool decoding_ = false;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_PREFIX_SHARING_H_
