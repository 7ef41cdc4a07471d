#include "worker/sequence/prefix_sharing.h"

#include <algorithm>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "kernels/prefill_plan.h"

namespace psa::worker {

std::string PrefixSharing::PrefillMethod() const {
  return absl::StrFormat("progressive prefill %d %.17g",
                         kernels::kPrefillRuleVersion,
                         attention_.prefill_threshold);
}

std::string PrefixSharing::DecodeMethod() const {
  const bool top_k = attention_.mode == AttentionMode::kTopK;
  std::string method =
      absl::StrFormat("decoded %s %s %.17g %d after %s",
                      AttentionModeName(attention_.mode), attention_.summary,
                      top_k ? attention_.top_k_blocks : attention_.threshold,
                      attention_.whole_blocks, PrefillMethod());
  if (attention_.max_error > 0 && !top_k)
    absl::StrAppendFormat(&method, " error %.17g", attention_.max_error);
  return method;
}

PrefixChain PrefixSharing::ChainOf(std::span<const int32_t> tokens,
                                   int block) const {
  PrefixChain chain = root_;
  chain.Approximate(block, PrefillMethod());
  chain.Extend(tokens);
  return chain;
}

// Progressive blocks were made either on a cold start, or on top of an exact
// prefix, which is probably the one that is still there.
absl::StatusOr<CachedPrefix> PrefixSharing::Choose(
    std::span<const int32_t> tokens) {
  const auto find = [&](int first_progressive) {
    return FindPrefix(ChainOf(tokens, first_progressive), layout_, manager_);
  };
  PSA_ASSIGN_OR_RETURN(const CachedPrefix exact, find(kNoBlock));
  if (!attention_.PrefillsProgressively()) return exact;
  const int cold = attention_.exact_prefill_blocks;
  const int warm = first_progressive_block_ = std::max(cold, exact.blocks);
  CachedPrefix best = exact;
  if (std::ssize(tokens) / kernels::kBlockTokens > warm) {
    PSA_ASSIGN_OR_RETURN(best, find(warm));
    if (warm != cold) {
      PSA_ASSIGN_OR_RETURN(const CachedPrefix other, find(cold));
      if (other.blocks > best.blocks) {
        first_progressive_block_ = cold;
        best = other;
      }
    }
  }
  if (attention_.ComputesProgressively() || best.blocks > exact.blocks)
    return best;
  first_progressive_block_ = kNoBlock;
  return exact;
}

absl::StatusOr<PrefixSharing::Prefix> PrefixSharing::Acquire(
    std::span<const int32_t> prompt) {
  const std::span<const int32_t> sought = prompt.first(prompt.size() - 1);
  PSA_ASSIGN_OR_RETURN(CachedPrefix found, Choose(sought));
  // Decoded blocks serve from where the prefilled ones end.
  const int prefilled = std::max(found.blocks, found.branch);
  if (shares_replies_ &&
      prefilled < std::ssize(sought) / kernels::kBlockTokens) {
    PrefixChain chain = ChainOf(sought, first_progressive_block_);
    chain.MarkDecoded(prefilled, DecodeMethod());
    PSA_ASSIGN_OR_RETURN(const CachedPrefix longer,
                         FindPrefix(chain, layout_, manager_));
    if (longer.blocks > prefilled) found = longer;
  }
  Prefix prefix = {found.blocks * kernels::kBlockTokens};
  chain_ = ChainOf(sought.first(prefix.length), first_progressive_block_);
  if (found.blocks > prefilled) chain_.MarkDecoded(prefilled, DecodeMethod());
  PSA_ASSIGN_OR_RETURN(prefix.stripes,
                       AcquirePrefix(chain_, layout_, manager_));
  if (prefix.stripes.empty()) {
    prefix.length = 0;
    chain_ = ChainOf({}, first_progressive_block_);
  }
  plan_ = CheckpointPlan(layout_, std::ssize(prompt), found.branch);
  return prefix;
}

bool PrefixSharing::BeginDecode() {
  if (shares_replies_ && !chain_.has_decoded())
    chain_.MarkDecoded(chain_.blocks(), DecodeMethod());
  decoding_ = true;
  return shares_replies_;
}

std::optional<kvstore::StripeName> PrefixSharing::NameOf(int block,
                                                         int band) const {
  // A reply may end at any block.
  const int checkpoint =
      decoding_ ? block + 1 : plan_.NextForWindows(block + 1);
  if (block <
      layout_.FirstNeededBlock(band, checkpoint * kernels::kBlockTokens))
    return std::nullopt;
  return chain_.NameOf(block, band);
}

}  // namespace psa::worker
