#include "kvstore/daemon/server.h"

#include "base/mapping.h"
#include "base/net/secret.h"
#include "base/testing.h"
#include "kvstore/client/grpc_link.h"
#include "kvstore/format/side_socket.h"
#include "kvstore/format/slot_ranges.h"

namespace psa::kvstore {
namespace {

using absl::StatusCode;

v1::FormatRequest SlotsOf(int bytes) {
  v1::FormatRequest request;
  request.set_slot_bytes(bytes);
  return request;
}

absl::StatusOr<std::vector<SlotId>> Grant(StoreLink& link, int count) {
  v1::GrantRequest request;
  request.set_count(count);
  const absl::StatusOr<v1::GrantResponse> response = link.Grant(request);
  if (!response.ok()) return response.status();
  return FromRanges(response->ranges(), count);
}

class KvStore : public testing::Test {
 protected:
  static constexpr int kPoolBytes = 10 * 4096;

  const std::string name = "psa-test-" + NewSecret();
  const StoreOptions options{
      .pool_bytes = kPoolBytes, .pools = 2, .spill_dir = testing::TempDir()};
  const std::unique_ptr<KvStoreServer> server =
      KvStoreServer::Start(name, options).value();
};

TEST_F(KvStore, LeasesEachPoolToOneWorkerAtATime) {
  EXPECT_THAT(KvStoreServer::Start(name, options),
              FailsWith(StatusCode::kFailedPrecondition, "in use"));

  auto first = NewKvStoreClient(name);
  PSA_ASSERT_OK_AND_ASSIGN(const auto pool, first->Open(SlotsOf(4096)));
  EXPECT_EQ(pool.layout.slots(), 10U);
  const Mapping memory = Mapping::Shared(pool.memory.get(), kPoolBytes).value();
  memory.data()[kPoolBytes - 1] = std::byte{1};
  EXPECT_EQ(Grant(*first, 4).value(), (std::vector<SlotId>{0, 1, 2, 3}));
  v1::ReleaseRequest release;
  *release.mutable_ranges() = ToRanges(std::vector<SlotId>{0, 2});
  PSA_ASSERT_OK(first->Release(release));
  EXPECT_EQ(Grant(*first, 3).value(), (std::vector<SlotId>{0, 2, 4}));
  EXPECT_THAT(Grant(*first, 6), FailsWith(StatusCode::kResourceExhausted,
                                          "6 slots are needed and 5 are free"));

  PSA_ASSERT_OK_AND_ASSIGN(const auto knock, ConnectToSideSocket(name, 0));
  PSA_ASSERT_OK_AND_ASSIGN(const Handover refusal,
                           ReceiveHandover(knock.get()));
  EXPECT_FALSE(refusal.file.valid());
  EXPECT_THAT(refusal.text, testing::HasSubstr("leased to another worker"));
  const auto second = NewKvStoreClient(name);
  EXPECT_THAT(Grant(*second, 1),
              FailsWith(StatusCode::kPermissionDenied, "lease"));
  const auto neighbour = NewKvStoreClient(name, /*pool=*/1);
  PSA_ASSERT_OK(neighbour->Open(SlotsOf(4096)));
  EXPECT_EQ(server->Stats().leased_pools(), 2U);

  // Every slot comes back with the holder's end, and none of its data, since it
  // did not say what that was.
  first.reset();
  PSA_ASSERT_OK_AND_ASSIGN(const auto again, second->Open(SlotsOf(8192)));
  EXPECT_EQ(Grant(*second, 5).value().size(), 5U);
  EXPECT_EQ(
      Mapping::Shared(again.memory.get(), kPoolBytes)->data()[kPoolBytes - 1],
      std::byte{0});
}

TEST_F(KvStore, RefusesSizesThatCannotWork) {
  EXPECT_THAT(NewKvStoreClient(name)->Open(SlotsOf(100)),
              FailsWith(StatusCode::kInvalidArgument, "multiple of 64"));
  EXPECT_THAT(NewKvStoreClient(name)->Open(SlotsOf(1 << 20)),
              FailsWith(StatusCode::kInvalidArgument, "--pool-size"));
}

TEST_F(KvStore, HandsOverTheDiskAndTakesNoRecordThatIsNotHeld) {
  v1::FormatRequest format = SlotsOf(512);
  format.mutable_stripes()->set_identity(std::string(32, 'x'));
  format.mutable_stripes()->set_block_bytes(512);
  format.mutable_stripes()->set_stripe_blocks(1);
  const auto link = NewKvStoreClient(name);
  PSA_ASSERT_OK_AND_ASSIGN(const auto opened, link->Open(format));
  EXPECT_TRUE(opened.blocks_file.valid());

  v1::ExchangeRequest grant, release;
  grant.set_grants(1);
  release.add_releases(link->Exchange(grant).value().granted(0));
  EXPECT_EQ(server->Stats().disk_used_bytes(), 512U);
  PSA_ASSERT_OK(link->Exchange(release));
  EXPECT_THAT(link->Exchange(release), FailsWith(StatusCode::kInvalidArgument,
                                                 "does not hold record 0"));
  EXPECT_EQ(server->Stats().disk_used_bytes(), 0U);
}

}  // namespace
}  // namespace psa::kvstore
