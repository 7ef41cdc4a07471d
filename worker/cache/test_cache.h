// For tests: a BlockManager whose blocks hold patterns that can be checked.

#ifndef PSA_WORKER_CACHE_TEST_CACHE_H_
#define PSA_WORKER_CACHE_TEST_CACHE_H_

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <numeric>
#include <string>
#include <vector>

#include "base/status_macros.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "kvstore/client/local_link.h"
#include "kvstore/daemon/store.h"
#include "worker/cache/block_loader.h"
#include "worker/cache/block_manager.h"

namespace psa::worker {

// Stripe number n has a key and contents of its own.
class TestCache {
 public:
  static constexpr int kWidth = 4;
  // Less than a slot, as with 8-bit blocks.
  static constexpr int kBlockBytes = 960;
  static constexpr int64_t kSlotBytes = kvstore::SlotBytesFor(kBlockBytes);
  static constexpr int64_t kRecordBytes = kWidth * kSlotBytes;

  static int64_t PoolBytes(int slots) {
    return slots * (kSlotBytes + int64_t{sizeof(kvstore::SlotTag)});
  }
  static int64_t DiskBytes(int records) {
    return 64 + records * (kRecordBytes + 64 + int64_t{8} * kWidth);
  }
  static PrefixHash Key(int number) {
    return ExtendHash({}, std::to_string(number));
  }
  static CacheShape Shape(absl::string_view model = "model") {
    return {ExtendHash({}, model), kBlockBytes, {kWidth, {0, 0, 1, 1}}};
  }

  static absl::StatusOr<TestCache> Open(
      const std::shared_ptr<kvstore::Store>& store,
      const CacheOptions& options = {}, const CacheShape& shape = Shape(),
      int pool = 0) {
    TestCache test;
    test.link_ = kvstore::NewLocalLink(store, pool);
    PSA_ASSIGN_OR_RETURN(test.cache_,
                         BlockManager::Open(*test.link_, shape, options));
    return test;
  }
  static absl::StatusOr<TestCache> Open(const kvstore::StoreOptions& store,
                                        const CacheOptions& options = {},
                                        const CacheShape& shape = Shape()) {
    PSA_ASSIGN_OR_RETURN(const std::shared_ptr<kvstore::Store> opened,
                         kvstore::Store::Open(store));
    return Open(opened, options, shape);
  }

  BlockManager* operator->() const { return cache_.get(); }

  absl::StatusOr<StripeRef> Add(int number, bool named = true) {
    PSA_RETURN_IF_ERROR(cache_->MakeRoom(kWidth));
    StripeRef stripe = cache_->NewStripe(/*band=*/0);
    for (int i = 0; i < kWidth; ++i) {
      std::ranges::copy(Pattern(number, i),
                        cache_->pool().Address(stripe.id() * kWidth + i));
    }
    std::optional<kvstore::StripeName> name;
    if (named) name = {Key(number), static_cast<uint64_t>(number / 10), 32};
    cache_->Finish(stripe, name);
    PSA_RETURN_IF_ERROR(cache_->EndStep(/*decoded=*/false));
    return stripe;
  }

  // Empty if it is not cached.
  std::vector<StripeRef> Find(int number) {
    return cache_->Acquire({{Key(number)}}, /*band=*/0).value();
  }

  struct Held {
    int number;
    StripeRef stripe;
  };
  // Reads each head of the first `count` stripes, while loading all of them.
  // Returns how many blocks were neither right nor reported as damaged.
  int Read(const std::vector<Held>& held, size_t count, bool scan = false) {
    std::vector<int32_t> order(held.size());
    std::iota(order.begin(), order.end(), 0);
    std::vector<std::vector<kvstore::BlockId>> blocks(kWidth);
    for (int i = 0; i < kWidth; ++i) {
      for (const Held& one : held)
        blocks[i].push_back(one.stripe.id() * kWidth + i);
    }
    BlockLoader loader(cache_->pool());
    loader.Start(kWidth, scan);
    std::vector<size_t> next(kWidth);
    int wrong = 0;
    BlockLoader::Round round;
    do {
      std::vector<BlockLoader::Demand> demands(kWidth);
      for (int i = 0; i < kWidth; ++i) {
        if (next[i] == count) continue;
        demands[i] = {blocks[i], std::span(order).subspan(next[i]),
                      static_cast<int>(count - next[i])};
      }
      round = loader.Next(demands);
      for (size_t i = 0; i < round.size(); ++i) {
        for (const std::byte* block : round[i]) {
          const Held& one = held[next[i]++];
          wrong += !cache_->pool().damaged(one.stripe.id()) &&
                   !std::ranges::equal(std::span(block, kBlockBytes),
                                       Pattern(one.number, i));
        }
      }
    } while (!round.empty());
    EXPECT_THAT(next, testing::Each(count)) << loader.status();
    EXPECT_TRUE(cache_->EndStep(/*decoded=*/!scan).ok());
    return wrong;
  }

  // Whether it is cached, and reads back whole.
  bool Has(int number) {
    const std::vector<StripeRef> found = Find(number);
    if (found.empty()) return false;
    EXPECT_EQ(Read({{number, found[0]}}, 1), 0) << "stripe " << number;
    return !cache_->pool().damaged(found[0].id());
  }

  v1::CacheStats Stats() const {
    v1::CacheStats stats;
    cache_->WriteStats(stats);
    return stats;
  }

 private:
  static std::vector<std::byte> Pattern(int number, int index) {
    const PrefixHash seed = ExtendHash(Key(number), std::to_string(index));
    std::vector<std::byte> bytes(kBlockBytes);
    for (int at = 0; at < kBlockBytes; at += std::ssize(seed))
      std::memcpy(&bytes[at], seed.data(), seed.size());
    return bytes;
  }

  std::unique_ptr<kvstore::StoreLink> link_;
  std::unique_ptr<BlockManager> cache_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TEST_CACHE_H_
