// The units of the KV cache. A block, 32 tokens of one KV head, fills one slot
// of a pool and is loaded and evicted by itself. A stripe, the blocks of the
// same tokens in several heads, is written to disk and shared as a whole.

#ifndef PSA_KVSTORE_FORMAT_STRIPE_H_
#define PSA_KVSTORE_FORMAT_STRIPE_H_

#include <cstdint>

#include "base/divide_up.h"
#include "base/prefix_hash.h"

namespace psa::kvstore {

// Slot i of a pool starts at byte i * slot_bytes.
using SlotId = uint32_t;
// A worker numbers its stripes. Block i of stripe s is s * width + i.
using StripeId = uint32_t;
using BlockId = uint32_t;
// A stripe's place in the disk tier.
using RecordId = uint32_t;

// Slots are multiples of a disk's sector, for direct reads into them.
constexpr int SlotBytesFor(int block_bytes) {
  return DivideUp(block_bytes, 512) * 512;
}

// The most blocks in a stripe.
inline constexpr int kWidestStripe = 256;

// Under which a stripe is shared.
struct StripeName {
  PrefixHash key = {};
  // For operators: the prompt that made it, and where in that it ends.
  uint64_t prompt = 0;
  uint32_t end_token = 0;
};

// Says in shared memory what a slot holds, so that the pool's next holder can
// use it.
struct SlotTag {
  PrefixHash key;
  uint64_t prompt;
  uint32_t end_token;
  // The block's head in its sequence, plus one; 0 if the tag is void.
  uint32_t head;
};
static_assert(sizeof(SlotTag) == 48);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_FORMAT_STRIPE_H_
