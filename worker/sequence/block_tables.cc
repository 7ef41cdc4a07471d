#include "worker/sequence/block_tables.h"

#include <algorithm>

#include "base/check.h"

namespace psa::worker {

BlockTables::BlockTables(BlockManager& manager, const CacheLayout& layout,
                         const kernels::Summary* summary)
    : manager_(manager),
      layout_(layout),
      heads_(layout.head_count()),
      stripes_(layout.kv_band_count()) {
  const auto take_slot = [&] {
    return open_slots_.emplace_back(manager.pool()).data();
  };
  for (const auto& [window, block, heads_in_slot, heads] : layout.bands) {
    for (int i = 0; i < std::ssize(heads); ++i) {
      heads_[heads[i]] = {.window = window,
                          .layout = block,
                          .open = {take_slot(), take_slot()},
                          .offset = i % heads_in_slot * block.bytes(),
                          .summary = window == 0 ? summary : nullptr};
    }
  }
}

// The prefix cache evicts in the order of release, and a prompt's end is of no
// use without its start, so the newest stripes go first. Checkpoints take their
// places in that order, or all would be evicted before the KV that needs them.
BlockTables::~BlockTables() {
  std::ranges::sort(remembered_, {}, &kvstore::StripeName::end_token);
  for (uint32_t block = end_block(); block > 0; --block) {
    for (; !remembered_.empty() &&
           remembered_.back().end_token >= block * kernels::kBlockTokens;
         remembered_.pop_back()) {
      manager_.Touch(remembered_.back().key);
    }
    for (std::deque<StripeRef>& stripes : stripes_) {
      if (!stripes.empty()) stripes.pop_back();
    }
  }
}

void BlockTables::Append(int band, StripeRef stripe) {
  const CacheLayout::Band& members = layout_.bands[band];
  const kvstore::BlockId first = stripe.id() * layout_.stripe_layout.width;
  for (size_t i = 0; i < members.heads.size(); ++i)
    heads_[members.heads[i]].blocks.push_back(first +
                                              i / members.heads_in_slot);
  stripes_[band].push_back(std::move(stripe));
}

void BlockTables::Assign(int length,
                         std::span<std::vector<StripeRef>> stripes) {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    for (const int head : layout_.bands[band].heads)
      heads_[head].first_block = layout_.FirstNeededBlock(band, length);
    for (StripeRef& stripe : stripes[band]) Append(band, std::move(stripe));
  }
}

void BlockTables::CopyFrom(const BlockTables& parent, int length,
                           kernels::Backend& backend) {
  stripes_ = parent.stripes_;
  for (size_t i = 0; i < heads_.size(); ++i) {
    const BlockTable& from = parent.heads_[i];
    heads_[i].blocks = from.blocks;
    heads_[i].first_block = from.first_block;
    const size_t bytes =
        length % kernels::kBlockTokens * from.layout.head_size * sizeof(Half);
    backend.Copy(from.open.keys, bytes, heads_[i].open.keys);
    backend.Copy(from.open.values, bytes, heads_[i].open.values);
  }
}

void BlockTables::PushBlock() {
  for (int band = 0; band < layout_.kv_band_count(); ++band)
    Append(band, manager_.NewStripe(band));
}

void BlockTables::PopBlock() {
  for (std::deque<StripeRef>& stripes : stripes_) stripes.pop_back();
  for (BlockTable& head : heads_) {
    head.blocks.pop_back();
    if (head.summary == nullptr) continue;
    head.summaries.pop_back();
    head.summarized = std::min<int>(head.summarized, head.blocks.size());
  }
}

void BlockTables::DropOutsideWindows(int length) {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    const int first = layout_.FirstNeededBlock(band, length);
    const int count = first - FirstOfBand(band).first_block;
    if (count == 0) continue;
    for (int i = 0; i < count; ++i) {
      Remember(stripes_[band].front());
      stripes_[band].pop_front();
    }
    for (const int number : layout_.bands[band].heads) {
      BlockTable& head = heads_[number];
      head.blocks.erase(head.blocks.begin(), head.blocks.begin() + count);
      head.first_block = first;
    }
  }
}

void BlockTables::Remember(const StripeRef& stripe) {
  if (const kvstore::StripeName* name = manager_.NameOf(stripe.id()))
    remembered_.push_back(*name);
}

bool BlockTables::damaged() const {
  const BlockPool& pool = manager_.pool();
  return pool.stats().damaged_stripes > 0 &&
         std::ranges::any_of(stripes_, [&](const std::deque<StripeRef>& band) {
           return std::ranges::any_of(band, [&](const StripeRef& stripe) {
             return pool.damaged(stripe.id());
           });
         });
}

void BlockTables::CheckInvariants() const {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    for (const int number : layout_.bands[band].heads) {
      const BlockTable& head = heads_[number];
      PSA_DCHECK(head.blocks.size() == stripes_[band].size());
      PSA_DCHECK(head.first_block + std::ssize(head.blocks) == end_block());
      PSA_DCHECK(head.summarized <= std::ssize(head.summaries));
      PSA_DCHECK(head.summaries.size() <= head.blocks.size());
    }
  }
}

}  // namespace psa::worker
