#include "worker/cache/block_manager.h"

#include <deque>
#include <random>
#include <set>

#include "worker/cache/test_cache.h"
#include "worker/cache/tiers/unruly_io.h"

namespace psa::worker {
namespace {

using absl::StatusCode;
using Held = TestCache::Held;

kvstore::StoreOptions Sized(int slots, int records) {
  return {.pool_bytes = TestCache::PoolBytes(slots),
          .spill_dir = testing::TempDir(),
          .disk_bytes = records > 0 ? TestCache::DiskBytes(records) : 0};
}

std::vector<Held> AddAll(TestCache& cache, int first, int count) {
  std::vector<Held> held;
  for (int number = first; number < first + count; ++number)
    held.push_back({number, cache.Add(number).value()});
  return held;
}

// A GPU whose memory is the host's, and whose copies happen as late as they
// may.
class LateGpu : public kernels::GpuDriver, public kernels::BlockMover {
 public:
  absl::StatusOr<std::vector<kernels::GpuInfo>> List() override {
    return {{kernels::GpuInfo()}};
  }
  absl::StatusOr<int64_t> FreeBytes(int /*gpu*/) override { return 0; }
  absl::StatusOr<std::unique_ptr<kernels::Backend>> NewBackend(
      int /*gpu*/) override {
    return absl::UnimplementedError("it does not compute");
  }
  absl::StatusOr<std::unique_ptr<kernels::GpuPool>> AllocatePool(
      int /*gpu*/, int64_t bytes) override {
    return std::make_unique<Pool>(bytes);
  }
  absl::StatusOr<std::unique_ptr<kernels::GpuPool>> OpenPool(
      int /*gpu*/, const std::string& /*handle*/) override {
    return absl::UnimplementedError("its pools are all in this process");
  }

  absl::StatusOr<std::shared_ptr<void>> Pin(
      std::span<std::byte> /*host*/) override {
    return nullptr;
  }
  void Start(Direction direction, std::span<const kernels::BlockCopy> copies,
             int /*bytes*/) override {
    batches_[static_cast<int>(direction)].emplace_back(copies.begin(),
                                                       copies.end());
  }
  absl::StatusOr<int64_t> Finished(Direction direction, bool wait) override {
    auto& batches = batches_[static_cast<int>(direction)];
    int64_t& finished = finished_[static_cast<int>(direction)];
    if (!wait || batches.empty()) return finished;
    for (const kernels::BlockCopy& copy : batches.front())
      std::memcpy(copy.to, copy.from, TestCache::kSlotBytes);
    batches.pop_front();
    return ++finished;
  }

 private:
  class Pool : public kernels::GpuPool {
   public:
    explicit Pool(int64_t bytes) : memory_(new std::byte[bytes]) {}
    std::byte* data() const override { return memory_.get(); }
    absl::StatusOr<std::string> Share() const override { return ""; }

   private:
    std::unique_ptr<std::byte[]> memory_;
  };

  std::deque<std::vector<kernels::BlockCopy>> batches_[2];
  int64_t finished_[2] = {};
};

// The model: a stripe that is held always reads back right, one that is found
// is the right one, room is refused only when the held ones fill the last tier,
// and in the end every slot comes back.
void RunRandomTraffic(int seed) {
  std::mt19937 random(seed);
  const int slots = 16 + random() % 40;
  const int records = seed % 5 == 0 ? 0 : 30 + random() % 30;
  kvstore::StoreOptions store = Sized(slots, records);
  if (records > 0 && random() % 2 == 0) store.cache_dir = NewTestFolder();
  CacheOptions options{
      .eviction = std::array{"frequency", "lru", "fifo"}[seed % 3],
      .io_uring = random() % 2 == 0,
      .max_blocks_ahead = random() % 4 == 0 ? 4 : 1000};
  UnrulyIo::Install(options, seed);
  if (seed % 4 == 0) store.prefix_cache_bytes = seed * TestCache::kSlotBytes;
  LateGpu gpu;
  CacheShape shape = TestCache::Shape();
  if (seed % 2 == 1) {
    store.gpu_driver = shape.gpu_driver = &gpu;
    shape.mover = &gpu;
    store.host_bytes = (40 + random() % 40) * TestCache::kSlotBytes;
  }
  PSA_ASSERT_OK_AND_ASSIGN(TestCache cache,
                           TestCache::Open(store, options, shape));
  const int64_t promised = std::max<int64_t>(
      cache->bytes_behind() / TestCache::kRecordBytes,
      (slots - cache->pool().read_slots()) / TestCache::kWidth);

  std::vector<Held> held;
  const auto distinct = [&] {
    std::set<kvstore::StripeId> ids;
    for (const Held& one : held) ids.insert(one.stripe.id());
    return std::ssize(ids);
  };
  for (int step = 0; step < 250; ++step) {
    const int number = random() % 100;
    const int dice = random() % 100;
    if (dice < 45) {
      const absl::StatusOr<StripeRef> added = cache.Add(number, dice > 5);
      if (added.ok()) held.push_back({number, *added});
      ASSERT_TRUE(added.ok() || distinct() >= promised) << added.status();
    } else if (dice < 60 && distinct() < promised) {
      for (const StripeRef& found : cache.Find(number))
        held.push_back({number, found});
    } else if (dice < 75) {
      held.erase(held.end() - std::min<int>(held.size(), random() % 6),
                 held.end());
    } else if (dice < 77) {
      PSA_ASSERT_OK(cache->FlushWrites(std::chrono::seconds(60)));
      PSA_ASSERT_OK(cache->ReturnSpareSlots());
    } else {
      std::ranges::shuffle(held, random);
      const bool scan = dice % 2 == 0;
      ASSERT_EQ(
          cache.Read(held, scan ? held.size() : held.size() / 8 * 4, scan), 0);
    }
    ASSERT_EQ(cache.Stats().held_bytes(),
              1UL * distinct() * TestCache::kRecordBytes);
    const auto layers = cache->pool().stats().layers;
    ASSERT_EQ(cache->pool().slots().used(),
              layers[0].resident + layers[1].resident);
  }
  EXPECT_EQ(cache.Stats().damaged_blocks(), 0U);
  held.clear();
  EXPECT_EQ(cache->pool().stats().idle_slots, cache->pool().slots().used());
  v1::CacheCommand evict;
  evict.mutable_evict()->set_all(true);
  EXPECT_EQ(cache->Administer(evict).error(), "");
  EXPECT_EQ(cache->pool().stats().absent_blocks, 0);
  const v1::CacheStats stats = cache.Stats();
  for (const v1::TierStats& tier : stats.tiers())
    EXPECT_EQ(tier.used_bytes(), 0U) << tier.name();
}

TEST(BlockManager, RandomTrafficKeepsItsBooks) {
  for (int seed = 0; seed < 30 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    RunRandomTraffic(seed);
  }
}

TEST(BlockManager, WritesNothingUntilThePoolRunsShort) {
  PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(Sized(100, 100)));
  const std::vector<Held> first = AddAll(cache, 0, 20);
  EXPECT_EQ(cache.Stats().tiers(1).used_bytes(), 0U);
  const std::vector<Held> second = AddAll(cache, 20, 20);
  EXPECT_GT(cache.Stats().tiers(1).written_bytes(), 0U);
  EXPECT_EQ(cache.Read(first, first.size()), 0);
}

// A pool of 400 slots, of which 40 may be only cache.
TestCache WithSmallPrefixCache(int records) {
  kvstore::StoreOptions store = Sized(400, records);
  store.prefix_cache_bytes = 40 * TestCache::kSlotBytes;
  return TestCache::Open(store).value();
}

TEST(BlockManager, CachedPromptsSpillPastTheirShareAndAreStillFound) {
  TestCache cache = WithSmallPrefixCache(/*records=*/100);
  for (int number = 0; number < 60; ++number) {
    PSA_ASSERT_OK(cache.Add(number).status());
    while (cache->pool().Pump(/*wait=*/true)) {
    }
  }
  for (int number = 0; number < 60; ++number) {
    EXPECT_LE(cache->pool().slots().used(), 40 + 2 * TestCache::kWidth);
    EXPECT_TRUE(cache.Has(number)) << number;
  }
}

TEST(BlockManager, WithoutADiskTheOldestCachedPromptsGoPastTheirShare) {
  TestCache cache = WithSmallPrefixCache(/*records=*/0);
  for (int number = 0; number < 60; ++number)
    PSA_ASSERT_OK(cache.Add(number).status());
  EXPECT_EQ(cache->pool().slots().used(), 40 + TestCache::kWidth);
  EXPECT_FALSE(cache.Has(48));
  EXPECT_TRUE(cache.Has(49));
}

TEST(BlockManager, RunningRequestsTakeThePoolWhateverThatShare) {
  TestCache cache = WithSmallPrefixCache(/*records=*/100);
  std::vector<Held> held = AddAll(cache, 0, 80);
  EXPECT_EQ(cache->pool().slots().used(), 320);
  // Their RAM is taken already, so they stay until it is needed.
  held.clear();
  for (int number = 0; number < 80; ++number)
    held.push_back({number, cache.Find(number).at(0)});
  EXPECT_EQ(cache->pool().stats().absent_blocks, 0);
}

// Each step reads all the blocks, of which the pool holds half.
double HitRateOfACycle(const std::string& eviction) {
  TestCache cache = TestCache::Open(Sized(400, 300), {eviction}).value();
  const std::vector<Held> held = AddAll(cache, 0, 200);
  for (int step = 0; step < 3; ++step) cache.Read(held, held.size());
  const v1::TierStats before = cache.Stats().tiers(0);
  for (int step = 0; step < 5; ++step) cache.Read(held, held.size());
  return (cache.Stats().tiers(0).hits() - before.hits()) / (5.0 * 800);
}

TEST(BlockManager, FrequencyDoesNotCollapseWhereLruDoes) {
  EXPECT_LT(HitRateOfACycle("lru"), 0.05);
  // Loading ahead may pin a quarter of the pool.
  EXPECT_GT(HitRateOfACycle("frequency"), 0.35);
}

TEST(BlockManager, AScanDoesNotDisplaceTheBlocksThatAreReadOften) {
  PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(Sized(200, 300)));
  const std::vector<Held> hot = AddAll(cache, 0, 20);
  const std::vector<Held> cold = AddAll(cache, 20, 200);
  for (int step = 0; step < 4; ++step) cache.Read(hot, hot.size());
  cache.Read(cold, cold.size(), /*scan=*/true);
  const uint64_t misses = cache.Stats().tiers(0).misses();
  cache.Read(hot, hot.size());
  EXPECT_EQ(cache.Stats().tiers(0).misses(), misses);
}

TEST(BlockManager, AReaderThatStopsCancelsItsLoads) {
  kvstore::StoreOptions store = Sized(4000, 1000);
  store.cache_dir = NewTestFolder();
  {
    PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(store));
    AddAll(cache, 0, 200);
  }
  PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(store));
  std::vector<Held> held;
  held.reserve(200);
  for (int number = 0; number < 200; ++number)
    held.push_back({number, cache.Find(number).at(0)});
  BlockPool& pool = cache->pool();
  for (const Held& one : held) pool.Pin(one.stripe.id() * TestCache::kWidth);
  for (size_t i = 4; i < held.size(); ++i)
    pool.Unpin(held[i].stripe.id() * TestCache::kWidth);
  while (pool.Pump(/*wait=*/true)) {
  }
  EXPECT_EQ(pool.stats().blocks_loaded, 4);
}

TEST(BlockManager, AFullDiskIsNamedAndLosesNothingThatIsHeld) {
  bool full = false;
  CacheOptions options;
  UnrulyIo::Install(options, /*seed=*/1, &full);
  PSA_ASSERT_OK_AND_ASSIGN(TestCache cache,
                           TestCache::Open(Sized(40, 100), options));
  std::vector<Held> held = AddAll(cache, 0, 20);
  full = true;
  absl::StatusOr<StripeRef> added;
  for (int number = 20; (added = cache.Add(number)).ok(); ++number)
    held.push_back({number, *added});
  EXPECT_THAT(added,
              FailsWith(StatusCode::kResourceExhausted, "No space left"));
  EXPECT_THAT(added, FailsWith(StatusCode::kResourceExhausted,
                               "4.0 KiB are needed, 0.0 KiB can be had"));
  EXPECT_EQ(cache.Read(held, held.size()), 0);
  full = false;
  EXPECT_TRUE(cache.Add(99).ok());
}

TEST(BlockManager, ThePoolOutlivesItsWorker) {
  const std::shared_ptr<kvstore::Store> store =
      kvstore::Store::Open(Sized(100, 0)).value();
  {
    PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(store));
    for (int number = 0; number < 30; ++number)
      PSA_ASSERT_OK(cache.Add(number));
  }
  {
    PSA_ASSERT_OK_AND_ASSIGN(TestCache cache, TestCache::Open(store));
    // It holds 25 stripes, and had forgotten the oldest.
    for (int number = 0; number < 30; ++number)
      EXPECT_EQ(cache.Has(number), number >= 5) << number;
    EXPECT_EQ(store->Stats().granted_slots(), 0U);
    EXPECT_EQ(store->Stats().cached_slots(), 100U);
  }
  PSA_ASSERT_OK_AND_ASSIGN(
      TestCache other, TestCache::Open(store, {}, TestCache::Shape("other")));
  EXPECT_FALSE(other.Has(29));
}

TEST(BlockManager, WorkersShareThroughTheDisk) {
  kvstore::StoreOptions options = Sized(100, 100);
  options.cache_dir = NewTestFolder();
  options.pools = 2;
  const std::shared_ptr<kvstore::Store> store =
      kvstore::Store::Open(options).value();
  PSA_ASSERT_OK_AND_ASSIGN(TestCache first, TestCache::Open(store));
  EXPECT_THAT(TestCache::Open(store, {}, TestCache::Shape("other"), 1),
              FailsWith(StatusCode::kFailedPrecondition, "same model"));
  PSA_ASSERT_OK_AND_ASSIGN(TestCache second,
                           TestCache::Open(store, {}, TestCache::Shape(), 1));
  PSA_ASSERT_OK(first.Add(7));
  PSA_ASSERT_OK(first->FlushWrites(std::chrono::seconds(60)));
  EXPECT_EQ(second->Probe({{TestCache::Key(6), TestCache::Key(7)}}).value(),
            std::vector({false, true}));
  EXPECT_TRUE(second.Has(7));
}

}  // namespace
}  // namespace psa::worker
