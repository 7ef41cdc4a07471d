#include "kvstore/daemon/slot_allocator.h"

#include <algorithm>
#include <random>
#include <set>

#include "base/testing.h"

namespace psa::kvstore {
namespace {

using absl::StatusCode;

TEST(SlotAllocator, ABadReleaseChangesNothing) {
  SlotAllocator allocator(4);
  PSA_ASSERT_OK(allocator.Grant(3));
  for (const std::vector<SlotId>& bad :
       {std::vector<SlotId>{0, 0}, {1, 3}, {2, 99}}) {
    EXPECT_THAT(allocator.Release(bad),
                FailsWith(StatusCode::kInvalidArgument, "not granted"));
  }
  EXPECT_EQ(allocator.Grant(1).value(), std::vector<SlotId>{3});
}

TEST(SlotAllocator, AlwaysGrantsTheLowestFreeSlots) {
  SlotAllocator allocator(100);
  std::set<SlotId> free;
  for (SlotId slot = 0; slot < 100; ++slot) free.insert(slot);
  std::vector<SlotId> held;
  std::mt19937 random(1);
  for (int round = 0; round < 2000; ++round) {
    const size_t count = random() % 40;
    const auto granted = allocator.Grant(count);
    ASSERT_EQ(granted.ok(), count <= free.size());
    for (const SlotId slot : granted.value_or(std::vector<SlotId>())) {
      ASSERT_EQ(slot, free.extract(free.begin()).value());
      held.push_back(slot);
    }
    std::ranges::shuffle(held, random);
    const auto returned =
        std::span(held).last(std::min<size_t>(held.size(), random() % 35));
    PSA_ASSERT_OK(allocator.Release(returned));
    free.insert(returned.begin(), returned.end());
    held.resize(held.size() - returned.size());
    ASSERT_EQ(allocator.granted(), std::ssize(held));
  }
}

}  // namespace
}  // namespace psa::kvstore
