#include "worker/sequence/block_tables.h"

#include <algorithm>

#include "base/check.h"

namespace psa::worker {

BlockTables::BlockTables(BlockManager& manager, const CacheLayout& layout,
                         OpenBlockMemory::Lease open_memory,
                         const kernels::Summary* summary)
    : manager_(manager),
      layout_(layout),
      heads_(layout.head_count()),
      open_memory_(std::move(open_memory)),
      stripes_(layout.kv_band_count()) {
  std::byte* next = open_memory_.get();
  for (const auto& [window, block, sketches, heads_in_slot, heads] :
       layout.bands) {
    if (sketches) continue;
    const bool builds =
        window == 0 && summary != nullptr && !summary->IsStoredBy(block);
    const size_t part = block.elements() * sizeof(Half);
    for (int i = 0; i < std::ssize(heads); ++i, next += 2 * part) {
      heads_[heads[i]] = {.window = window,
                          .layout = block,
                          .open = {next, next + part},
                          .offset = i % heads_in_slot * block.bytes(),
                          .summary = builds ? summary : nullptr};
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
  for (int i = 0; i < std::ssize(members.heads); ++i) {
    BlockTable& head = heads_[members.heads[i]];
    const kvstore::BlockId block = first + i / members.heads_in_slot;
    if (members.sketches) {
      PSA_DCHECK(manager_.pool().Has(block));
      head.sketches.push_back(manager_.pool().Address(block) +
                              i % members.heads_in_slot * members.head_bytes());
    } else {
      head.blocks.push_back(block);
    }
  }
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
    heads_[i].sketches = from.sketches;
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
    if (!head.sketches.empty()) head.sketches.pop_back();
    if (head.summary == nullptr) continue;
    head.summaries.pop_back();
    head.summarized = std::min<int>(head.summarized, head.blocks.size());
  }
}

void BlockTables::DropOutsideWindows(int length) {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    const int first = layout_.FirstNeededBlock(band, length);
    const int count = std::ssize(stripes_[band]) - (end_block() - first);
    if (count == 0) continue;
    for (int i = 0; i < count; ++i) {
      Remember(stripes_[band].front());
      stripes_[band].pop_front();
    }
    for (const int number : layout_.bands[band].heads) {
      BlockTable& head = heads_[number];
      if (layout_.bands[band].sketches) {
        head.sketches.erase(head.sketches.begin(),
                            head.sketches.begin() + count);
        continue;
      }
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
      PSA_DCHECK(head.sketches.size() ==
                 (head.layout.stores_sketch() ? head.blocks.size() : 0));
      PSA_DCHECK(head.summarized <= std::ssize(head.summaries));
      PSA_DCHECK(head.summaries.size() <= head.blocks.size());
    }
  }
}

}  // namespace psa::worker
