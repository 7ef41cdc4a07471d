#include "worker/cache/kv_cache.h"

#include <algorithm>

#include "base/divide_up.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

bool RanksBlocks(const kernels::AttentionSettings& attention) {
  return attention.mode == AttentionMode::kTopK ||
         (attention.mode == AttentionMode::kProgressive &&
          attention.threshold < 1);
}

}  // namespace

KvCache::KvCache(BlockManager& cache, const CacheLayout& layout,
                 const kernels::AttentionSettings& attention)
    : cache_(cache),
      layout_(layout),
      attention_(attention),
      heads_(layout.heads.size()),
      stripes_(layout.band_count()) {
  const kernels::Summary* summary =
      RanksBlocks(attention) ? kernels::FindSummary(attention.summary)
                             : nullptr;
  for (int band = 0; band < layout.band_count(); ++band) {
    const auto [window, block] = layout.bands[band];
    for (int i = 0; i < layout.stripe_layout.width; ++i) {
      HeadOf(band, i) = {.window = window,
                         .layout = block,
                         .open = {TakeSlot(), TakeSlot()},
                         .summary = window == 0 ? summary : nullptr};
    }
  }
}

KvCache::~KvCache() {
  for (const kvstore::SlotId slot : slots_) cache_.pool().GiveSlot(slot);
  // Newest first: the prefix cache evicts in the order of release, and a
  // prompt's end is of no use without its start.
  for (bool more = true; std::exchange(more, false);) {
    for (std::deque<StripeRef>& stripes : stripes_) {
      if (!stripes.empty()) stripes.pop_back();
      more = more || !stripes.empty();
    }
  }
}

int64_t KvCache::SlotsToStart(const CacheLayout& layout) {
  return kOpenBlockSlots * std::ssize(layout.heads);
}

std::byte* KvCache::TakeSlot() {
  return cache_.pool().data(slots_.emplace_back(cache_.pool().TakeSlot()));
}

void KvCache::Append(int band, StripeRef stripe) {
  const int width = layout_.stripe_layout.width;
  for (int i = 0; i < width; ++i)
    HeadOf(band, i).blocks.push_back(stripe.id() * width + i);
  stripes_[band].push_back(std::move(stripe));
}

void KvCache::ForkFrom(const KvCache& parent, kernels::Backend& backend) {
  length_ = parent.length_;
  stripes_ = parent.stripes_;
  for (size_t i = 0; i < heads_.size(); ++i) {
    const BlockTable& from = parent.heads_[i];
    heads_[i].blocks = from.blocks;
    heads_[i].first_block = from.first_block;
    const size_t bytes =
        length_ % kernels::kBlockTokens * from.layout.head_size * sizeof(Half);
    backend.Copy(from.open.keys, bytes, heads_[i].open.keys);
    backend.Copy(from.open.values, bytes, heads_[i].open.values);
  }
}

absl::Status KvCache::SharePrefix(PrefixChain chain,
                                  std::span<const int32_t> tokens) {
  PrefixChain sought = chain;
  sought.Extend(tokens.first(tokens.size() - 1));
  PSA_ASSIGN_OR_RETURN(CachedPrefix prefix,
                       FindPrefix(sought, layout_, cache_));
  length_ = prefix.blocks * kernels::kBlockTokens;
  for (int band = 0; band < std::ssize(prefix.stripes); ++band) {
    for (int i = 0; i < layout_.stripe_layout.width; ++i)
      HeadOf(band, i).first_block = layout_.FirstVisibleBlock(band, length_);
    for (StripeRef& stripe : prefix.stripes[band])
      Append(band, std::move(stripe));
  }
  chain.Extend(tokens.first(length_));
  chain_ = std::move(chain);
  return absl::OkStatus();
}

int64_t KvCache::SlotsToGrow(int tokens) const {
  const int filled = BlocksFilledBy(tokens);
  int64_t slots = filled * std::ssize(heads_);
  for (const BlockTable& head : heads_) {
    if (head.summary == nullptr) continue;
    const int in_slot = SummariesInSlot(head);
    slots += DivideUp(std::ssize(head.blocks) + filled, in_slot) -
             DivideUp(std::ssize(head.summaries), in_slot);
  }
  return slots;
}

void KvCache::Grow(int tokens) {
  for (int i = 0; i < BlocksFilledBy(tokens); ++i) {
    for (int band = 0; band < layout_.band_count(); ++band)
      Append(band, cache_.NewStripe(band));
  }
  for (BlockTable& head : heads_) {
    while (head.summary != nullptr &&
           head.summaries.size() < head.blocks.size()) {
      head.summaries.push_back(
          head.summaries.size() % SummariesInSlot(head) == 0
              ? TakeSlot()
              : head.summaries.back() +
                    head.summary->bytes(head.layout.head_size));
    }
  }
}

void KvCache::Advance(std::span<const int32_t> tokens, bool decoded) {
  const int filled = BlocksFilledBy(tokens.size());
  length_ += std::ssize(tokens);
  if (decoded) chain_.reset();
  if (chain_) chain_->Extend(tokens);
  for (int age = filled; age > 0; --age) {
    for (int band = 0; band < layout_.band_count(); ++band) {
      std::optional<kvstore::StripeName> name;
      if (chain_) name = chain_->NameOf(chain_->blocks() - age, band);
      cache_.Finish(stripes_[band].end()[-age], name);
    }
  }
  for (int band = 0; band < layout_.band_count(); ++band)
    DropOutsideWindow(band);
}

void KvCache::DropOutsideWindow(int band) {
  const int first = layout_.FirstVisibleBlock(band, length_);
  const int count = first - HeadOf(band, 0).first_block;
  for (int i = 0; i < count; ++i) stripes_[band].pop_front();
  for (int i = 0; count > 0 && i < layout_.stripe_layout.width; ++i) {
    BlockTable& head = HeadOf(band, i);
    head.blocks.erase(head.blocks.begin(), head.blocks.begin() + count);
    head.first_block = first;
  }
}

bool KvCache::damaged() const {
  const BlockPool& pool = cache_.pool();
  return pool.damaged_stripes() > 0 &&
         std::ranges::any_of(stripes_, [&](const std::deque<StripeRef>& band) {
           return std::ranges::any_of(band, [&](const StripeRef& stripe) {
             return pool.damaged(stripe.id());
           });
         });
}

}  // namespace psa::worker
