// Decode attention on a device that keeps the block tables itself.

#ifndef PSA_KERNELS_GPU_PAGED_DECODE_H_
#define PSA_KERNELS_GPU_PAGED_DECODE_H_

#include <cstddef>
#include <cstdint>
#include <span>

#include "kernels/attention.h"

namespace psa::kernels {

// A pool, and its tables. The pointers are device memory.
struct PagedPool {
  static constexpr uint32_t kNoSlot = UINT32_MAX;
  static constexpr int kSummaryUnit = 64;

  // Says in one word where a summary or a sketch lies.
  uint32_t PlaceOf(const std::byte* address) const {
    return (address - base) / kSummaryUnit;
  }

  const std::byte* base = nullptr;
  int64_t slot_bytes = 0;
  // By block id: its slot, or kNoSlot.
  const uint32_t* slots = nullptr;
  // By slot: how often Attend has read it. May be null.
  uint32_t* reads = nullptr;
};

// Where a DecodeHead's blocks are. Its `summaries` go unused.
struct PagedHead {
  static constexpr int kEntryWords = 3;

  // Device memory, with an entry for each sealed block: its id, the place of
  // its summary, and that of its stored sketch.
  const uint32_t* table = nullptr;
  // Words from one block to the next.
  int stride = 0;
  // Where the head's bytes begin in a slot.
  int offset = 0;
  // The first token of the first block that counts.
  int first_row = 0;
};

struct TableWrite {
  uint32_t* to = nullptr;
  uint32_t value = 0;
};

// The device ranks, reads, merges and tests the threshold by itself. It needs
// the host only for blocks that have no slot:
//
//   call = Attend(heads, may_miss);
//   while (a head of Await(call) wants blocks) load some, Write, and Resume;
//
// Calls take effect in order with the Backend's. No bit of the outputs depends
// on which blocks were missing.
class PagedDecode {
 public:
  // The most counts that TakeReads gives at once.
  static constexpr int kMostReads = 16384;

  virtual ~PagedDecode() = default;

  virtual void Write(std::span<const TableWrite> writes) = 0;

  // Returns a number for Await. Unless `may_miss`, nobody need wait for it.
  virtual int Attend(const AttentionShape& shape, const PagedPool& pool,
                     std::span<const DecodeHead> heads,
                     std::span<const PagedHead> tables, bool may_miss) = 0;
  // Waits for the device, if that has work. A head wants whole microbatches
  // that lack a block, in rank order; only the last call's can. After a
  // failure, which the Backend reports, none wants any.
  virtual std::span<const HeadProgress> Await(int call) = 0;
  // Goes on with the heads that wanted blocks. It counts no reads.
  virtual void Resume(const PagedPool& pool) = 0;

  // Sets counts of reads to zero. The result holds what they were, once the
  // device has been waited for.
  virtual std::span<const uint32_t> TakeReads(uint32_t* first, int count) = 0;

  // Ends the life of all results.
  virtual void Reset() = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_GPU_PAGED_DECODE_H_
