#include "worker/sequence/summary_slots.h"

#include <algorithm>

#include "base/divide_up.h"

namespace psa::worker {

// The newest go first, for the same reason as the stripes of BlockTables.
SummarySlots::~SummarySlots() {
  for (Band& band : bands_) {
    while (!band.groups.empty()) band.groups.pop_back();
  }
}

int SummarySlots::GroupSize(int band) const {
  const BlockTable& head = tables_.FirstOfBand(band);
  if (head.summary == nullptr || layout_.bands[band].sketches) return 0;
  return layout_.slot_bytes / head.summary->bytes(head.layout.head_size);
}

const kvstore::StripeName* SummarySlots::NameOf(int band, int group) const {
  const std::deque<StripeRef>& stripes = tables_.stripes(band);
  const int end = (group + 1) * GroupSize(band);
  return end <= std::ssize(stripes) ? manager_.NameOf(stripes[end - 1].id())
                                    : nullptr;
}

void SummarySlots::Place(int band) {
  const std::vector<SummaryCache::Ref>& groups = bands_[band].groups;
  const std::vector<int>& heads = layout_.bands[band].heads;
  const size_t size = GroupSize(band);
  for (size_t i = 0; i < heads.size(); ++i) {
    BlockTable& head = tables_.all()[heads[i]];
    const size_t end = std::min(head.blocks.size(), groups.size() * size);
    for (size_t block = head.summaries.size(); block < end; ++block) {
      head.summaries.push_back(groups[block / size]->slots[i].data() +
                               block % size *
                                   head.summary->bytes(head.layout.head_size));
    }
  }
}

void SummarySlots::FindCached() {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    if (GroupSize(band) == 0) continue;
    const kernels::Summary* const summary = tables_.FirstOfBand(band).summary;
    auto& [groups, shared] = bands_[band];
    for (; const kvstore::StripeName* name = NameOf(band, shared); ++shared) {
      SummaryCache::Ref group = manager_.summaries().Find(summary, name->key);
      if (group == nullptr) break;
      groups.push_back(std::move(group));
    }
    Place(band);
  }
  for (BlockTable& head : tables_.all())
    head.summarized = std::ssize(head.summaries);
}

int64_t SummarySlots::SlotsToGrow(int end_block) const {
  int64_t slots = 0;
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    const int size = GroupSize(band);
    if (size == 0) continue;
    const int64_t groups =
        DivideUp(end_block, size) - std::ssize(bands_[band].groups);
    slots +=
        std::max<int64_t>(0, groups) * std::ssize(layout_.bands[band].heads);
  }
  return slots;
}

void SummarySlots::Grow() {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    if (GroupSize(band) == 0) continue;
    const BlockTable& head = tables_.FirstOfBand(band);
    std::vector<SummaryCache::Ref>& groups = bands_[band].groups;
    while (groups.size() * GroupSize(band) < head.blocks.size())
      groups.push_back(manager_.summaries().New(
          head.summary, layout_.bands[band].heads.size()));
    Place(band);
  }
}

void SummarySlots::Share() {
  for (int band = 0; band < layout_.kv_band_count(); ++band) {
    const int size = GroupSize(band);
    if (size == 0) continue;
    int written = tables_.end_block();
    for (const int head : layout_.bands[band].heads)
      written = std::min(written, tables_.all()[head].summarized);
    auto& [groups, shared] = bands_[band];
    for (; shared < written / size; ++shared) {
      if (const kvstore::StripeName* name = NameOf(band, shared))
        manager_.summaries().Share(groups[shared], name->key);
    }
  }
}

}  // namespace psa::worker
