#include "worker/sequence/sequence.h"

#include <algorithm>

#include "base/check.h"
#include "base/status_macros.h"
#include "kernels/read_rule.h"

namespace psa::worker {

using kernels::kBlockTokens;

Sequence::Sequence(BlockManager& manager, const CacheLayout& layout,
                   OpenBlockMemory::Lease open_memory,
                   AttentionSettings attention)
    : manager_(manager),
      layout_(layout),
      attention_(std::move(attention)),
      first_progressive_block_(attention_.ComputesProgressively()
                                   ? attention_.exact_prefill_blocks
                                   : kNoBlock),
      tables_(manager, layout, std::move(open_memory),
              kernels::SummaryFor(attention_)),
      summaries_(manager, layout, tables_),
      state_(manager.pool(), layout) {}

Sequence::~Sequence() {
  for (const std::vector<PrefixHash>& keys : reply_checkpoints_) {
    for (const PrefixHash& key : keys) manager_.Confirm(key);
  }
}

void Sequence::ForkFrom(const Sequence& parent, kernels::Backend& backend) {
  length_ = parent.length_;
  tables_.CopyFrom(parent.tables_, length_, backend);
  state_.CopyFrom(parent.state_, backend);
  summaries_.FindCached();
}

absl::Status Sequence::SharePrefix(PrefixChain root,
                                   std::span<const int32_t> prompt,
                                   bool cache_replies,
                                   kernels::Backend& backend) {
  PrefixSharing& sharing = sharing_.emplace(manager_, layout_, attention_,
                                            std::move(root), cache_replies);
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

std::optional<StateCheckpoint> Sequence::NewCheckpoint(int length) {
  const int bands = layout_.band_count() - layout_.kv_band_count();
  if (bands == 0 ||
      !manager_.MakeSpareRoom(int64_t{bands} * layout_.stripe_layout.width))
    return std::nullopt;
  StateCheckpoint checkpoint = {length};
  for (int band = layout_.kv_band_count(); band < layout_.band_count(); ++band)
    checkpoint.stripes.push_back(manager_.NewStripe(band));
  return checkpoint;
}

void Sequence::AddCheckpoints(int tokens) {
  if (!sharing_) return;
  const CheckpointPlan& plan = sharing_->plan();
  for (int blocks = plan.Next(length_ / kBlockTokens + 1);
       blocks * kBlockTokens <= length_ + tokens;
       blocks = plan.Next(blocks + 1)) {
    std::optional<StateCheckpoint> checkpoint =
        NewCheckpoint(blocks * kBlockTokens);
    if (!checkpoint) return;
    checkpoints_.push_back(*std::move(checkpoint));
  }
}

void Sequence::CheckpointReply(kernels::Backend& backend) {
  // Steps may run a little past the reply's end, and so past the last block
  // that the next turn has.
  constexpr size_t kKept = 2;
  if (!sharing_ || length_ % kBlockTokens != 0) return;
  if (reply_checkpoints_.size() == kKept) {
    for (const PrefixHash& key : reply_checkpoints_.front())
      manager_.Withdraw(key);
    reply_checkpoints_.pop_front();
  }
  const std::optional<StateCheckpoint> checkpoint = NewCheckpoint(length_);
  if (!checkpoint) return;
  for (int layer = 0; layer + 1 < std::ssize(layout_.first_pages); ++layer)
    state_.Save(state_.pages(layer), *checkpoint, backend);
  std::vector<PrefixHash>& keys = reply_checkpoints_.emplace_back();
  int band = layout_.kv_band_count();
  for (const StripeRef& stripe : checkpoint->stripes) {
    const auto name = sharing_->NameOf(length_ / kBlockTokens - 1, band++);
    if (!name) continue;
    manager_.FinishProvisionally(stripe, *name);
    tables_.Remember(stripe);
    keys.push_back(name->key);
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
  if (sharing_ && (decoded ? !sharing_->BeginDecode() : splits_run))
    sharing_.reset();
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
