#ifndef PSA_WORKER_CACHE_BLOCK_LOADER_H_
#define PSA_WORKER_CACHE_BLOCK_LOADER_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "worker/cache/block_pool.h"

namespace psa::worker {

// Loads blocks ahead of the kernels. Each reader, a KV head, goes through its
// blocks in its own order. While they compute on one round of blocks, the next
// ones are being loaded:
//
//   loader.Start(readers);
//   while (!(round = loader.Next(demands)).empty()) compute, and update
//   demands;
//
// How the blocks fall into rounds depends on the pool and the disk, so it must
// not matter to the readers. Not thread-safe.
class BlockLoader {
 public:
  // Rounds are cut at multiples of this many blocks.
  static constexpr int kGranule = 4;

  struct Demand {
    // What the indices below refer to.
    std::span<const kvstore::BlockId> blocks;
    // What the reader will probably read, from its next block on. The order
    // must not change. Empty once it is done, which cancels its loads.
    std::span<const int32_t> likely;
    // How many of those it can take now.
    int wanted = 0;
    // How many blocks come before these, for where the cuts fall.
    int offset = 0;
  };
  using Round = std::span<const std::span<const std::byte* const>>;

  explicit BlockLoader(BlockPool& pool) : pool_(pool) {}

  // A `scan` reads all that it names, and prefers long rounds.
  void Start(int readers, bool scan);

  // Waits until some reader can go on. Returns the addresses of each reader's
  // first blocks, which stay in place until the next call; or nothing once all
  // are done, or if the pool has failed.
  Round Next(std::span<const Demand> demands) {
    const Round round = Take(demands);
    if (!round.empty()) Settle();
    return round;
  }
  // Take and Settle are the two halves of Next. Other threads can compute on
  // the round during Settle, which counts the reads and keeps the transfers
  // going.
  Round Take(std::span<const Demand> demands);
  void Settle();
  const absl::Status& status() const { return pool_.status(); }

 private:
  struct Reader {
    // The reader's next blocks begin at `first`. The last round had `taken` of
    // them.
    std::vector<kvstore::BlockId> pinned;
    size_t first = 0;
    int taken = 0;

    int ahead() const { return static_cast<int>(pinned.size() - first); }
  };

  void Unpin(Reader& reader, int count);
  void PinAhead(std::span<const Demand> demands);
  // Sets each reader's `taken`. Returns whether the round can begin.
  bool Choose(std::span<const Demand> demands);

  BlockPool& pool_;
  bool scan_ = false;
  // Whether blocks need pins, how many there may be, and how many are left.
  bool moving_ = false;
  int64_t budget_ = 0;
  int64_t free_pins_ = 0;
  std::vector<Reader> readers_;
  // The round's blocks.
  std::vector<kvstore::BlockId> taken_;
  std::vector<const std::byte*> addresses_;
  std::vector<std::span<const std::byte* const>> round_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_BLOCK_LOADER_H_
