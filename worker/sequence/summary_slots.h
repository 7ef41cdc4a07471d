#ifndef PSA_WORKER_SEQUENCE_SUMMARY_SLOTS_H_
#define PSA_WORKER_SEQUENCE_SUMMARY_SLOTS_H_

#include <vector>

#include "worker/sequence/block_tables.h"

namespace psa::worker {

// Gives the blocks in a sequence's tables places for their summaries. These are
// packed into slots of their own, to be read as a stream, and full groups of
// them are shared through the SummaryCache.
//
// A group is shared only once all its summaries are written, and never changes
// after that.
class SummarySlots {
 public:
  // The references must outlive this object.
  SummarySlots(BlockManager& manager, const CacheLayout& layout,
               BlockTables& tables)
      : manager_(manager),
        layout_(layout),
        tables_(tables),
        bands_(layout.kv_band_count()) {}
  ~SummarySlots();

  // Takes the summaries of the tables' first blocks from the cache, as far as
  // it has them.
  void FindCached();
  // The slots that Grow takes if the tables then end at `end_block`.
  int64_t SlotsToGrow(int end_block) const;
  // Gives every block a place.
  void Grow();
  // Offers the groups that have been written whole to other sequences.
  void Share();

 private:
  struct Band {
    std::vector<SummaryCache::Ref> groups;
    // This many of the groups were found or offered.
    int shared = 0;
  };

  // How many summaries fill a group. It is 0 for a band that keeps none.
  int GroupSize(int band) const;
  // The name of a group's last stripe, or null if it has none.
  const kvstore::StripeName* NameOf(int band, int group) const;
  // Points the band's tables into the groups that it has.
  void Place(int band);

  BlockManager& manager_;
  const CacheLayout& layout_;
  BlockTables& tables_;
  std::vector<Band> bands_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_SUMMARY_SLOTS_H_
