#include "worker/sequence/sequence.h"

#include <algorithm>

#include "base/check.h"
#include "base/status_macros.h"
#include "kernels/read_rule.h"

namespace psa::worker {

using kernels::kBlockTokens;

Sequence::Sequence(BlockManager& manager, const CacheLayout& layout,
                   AttentionSettings attention)
    : manager_(manager),
      layout_(layout),
      attention_(std::move(attention)),
      first_progressive_block_(attention_.PrefillsProgressively()
                                   ? attention_.exact_prefill_blocks
                                   : kNoBlock),
      tables_(manager, layout, kernels::SummaryFor(attention_)),
      summaries_(manager, layout, tables_),
      state_(manager.pool(), layout) {}

void Sequence::ForkFrom(const Sequence& parent, kernels::Backend& backend) {
  length_ = parent.length_;
  tables_.CopyFrom(parent.tables_, length_, backend);
  state_.CopyFrom(parent.state_, backend);
  summaries_.FindCached();
}

absl::Status Sequence::SharePrefix(PrefixChain root,
                                   std::span<const int32_t> prompt,
                                   kernels::Backend& backend) {
  PrefixSharing& sharing =
      sharing_.emplace(manager_, layout_, attention_, std::move(root));
  PrefixSharing::Prefix prefix;
  // EndStep forgets a damaged checkpoint, so the next try finds an earlier one.
  for (bool restored = false; !restored;) {
    prefix = {};
    PSA_ASSIGN_OR_RETURN(prefix, sharing.Acquire(prompt));
    if (prefix.length == 0 || layout_.state_slots == 0) break;
    StateCheckpoint checkpoint;
    for (int band = layout_.kv_band_count(); band < layout_.band_count();
         ++band)
      tables_.Remember(
          checkpoint.stripes.emplace_back(std::move(prefix.stripes[band][0])));
    PSA_ASSIGN_OR_RETURN(restored, state_.Restore(checkpoint, backend));
    if (!restored) PSA_RETURN_IF_ERROR(manager_.EndStep(/*decoded=*/false));
  }
  length_ = prefix.length;
  first_progressive_block_ = sharing.first_progressive_block();
  if (length_ > 0) tables_.Assign(length_, prefix.stripes);
  summaries_.FindCached();
  return absl::OkStatus();
}

int64_t Sequence::SlotsToAppend(int tokens) const {
  const int64_t blocks = BlocksAfter(tokens) - BlocksAfter(0);
  return blocks * layout_.kv_band_count() * layout_.stripe_layout.width +
         summaries_.SlotsToGrow(BlocksAfter(tokens));
}

void Sequence::Append(int tokens) {
  PSA_DCHECK(tables_.end_block() == BlocksAfter(0));
  while (tables_.end_block() < BlocksAfter(tokens)) tables_.PushBlock();
  summaries_.Grow();
}

void Sequence::AddCheckpoints(int tokens) {
  const int bands = layout_.band_count() - layout_.kv_band_count();
  if (!sharing_ || bands == 0) return;
  const CheckpointPlan& plan = sharing_->plan();
  for (int blocks = plan.Next(length_ / kBlockTokens + 1);
       blocks * kBlockTokens <= length_ + tokens;
       blocks = plan.Next(blocks + 1)) {
    if (!manager_.MakeSpareRoom(int64_t{bands} * layout_.stripe_layout.width))
      return;
    StateCheckpoint& checkpoint =
        checkpoints_.emplace_back(blocks * kBlockTokens);
    for (int band = layout_.kv_band_count(); band < layout_.band_count();
         ++band)
      checkpoint.stripes.push_back(manager_.NewStripe(band));
  }
}

void Sequence::Finish(const StripeRef& stripe, int block, int band) {
  manager_.Finish(stripe,
                  sharing_ ? sharing_->NameOf(block, band) : std::nullopt);
}

void Sequence::Commit(std::span<const int32_t> tokens, bool decoded) {
  const int first = BlocksAfter(0), end = BlocksAfter(tokens.size());
  if (tables_.end_block() > end) tables_.PopBlock();
  PSA_DCHECK(tables_.end_block() == end);
  device_table_.blocks = std::min(device_table_.blocks, end);

  const bool splits_run =
      length_ % kBlockTokens != 0 && first >= first_progressive_block_;
  if (decoded || splits_run) sharing_.reset();
  if (sharing_) sharing_->Extend(tokens);
  length_ += std::ssize(tokens);
  for (int block = first; block < end; ++block) {
    for (int band = 0; band < layout_.kv_band_count(); ++band)
      Finish(tables_.stripes(band).end()[block - end], block, band);
  }
  for (const StateCheckpoint& checkpoint : std::exchange(checkpoints_, {})) {
    int band = layout_.kv_band_count();
    for (const StripeRef& stripe : checkpoint.stripes) {
      Finish(stripe, checkpoint.length / kBlockTokens - 1, band++);
      tables_.Remember(stripe);
    }
  }
  summaries_.Share();
  tables_.DropOutsideWindows(length_);
  diffuse_heads_.Commit(length_);
  if (checks_enabled) tables_.CheckInvariants();
}

}  // namespace psa::worker
