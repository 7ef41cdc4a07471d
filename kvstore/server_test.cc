#include "kvstore/server.h"

#include "base/secret.h"
#include "base/testing.h"
#include "kvstore/client.h"

namespace psa {
namespace {

using absl::StatusCode;

TEST(KvStore, LeasesItsPoolToOneWorkerAtATime) {
  const std::string name = "psa-test-" + NewSecret();
  PSA_ASSERT_OK_AND_ASSIGN(const auto server,
                           KvStoreServer::Start(name, 10 * 4096));
  EXPECT_THAT(KvStoreServer::Start(name, 4096),
              FailsWith(StatusCode::kFailedPrecondition, "in use"));

  auto first = NewKvStoreClient(name);
  PSA_ASSERT_OK_AND_ASSIGN(const PoolMemory pool, first->Open(4096));
  EXPECT_EQ(pool.slots, 10);
  pool.base[10 * 4096 - 1] = std::byte{1};
  EXPECT_EQ(first->Grant(4).value(), (std::vector<SlotId>{0, 1, 2, 3}));
  PSA_ASSERT_OK(first->Release(std::vector<SlotId>{0, 2}));
  EXPECT_EQ(first->Grant(3).value(), (std::vector<SlotId>{0, 2, 4}));
  EXPECT_THAT(first->Grant(6), FailsWith(StatusCode::kResourceExhausted,
                                         "6 slots are needed and 5 are free"));

  const auto second = NewKvStoreClient(name);
  EXPECT_THAT(second->Open(4096), FailsWith(StatusCode::kFailedPrecondition,
                                            "leased to another worker"));
  EXPECT_THAT(second->Grant(1),
              FailsWith(StatusCode::kPermissionDenied, "lease"));

  // Every slot comes back with the holder's end, and none of its data.
  first.reset();
  PSA_ASSERT_OK_AND_ASSIGN(const PoolMemory again, second->Open(8192));
  EXPECT_EQ(second->Grant(5).value().size(), 5u);
  EXPECT_EQ(again.base[10 * 4096 - 1], std::byte{0});
}

}  // namespace
}  // namespace psa
