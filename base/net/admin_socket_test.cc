#include "base/net/admin_socket.h"

#include <unistd.h>

#include "gtest/gtest.h"

namespace psa {
namespace {

TEST(AdminSocketTest, FindsEachOfOneUsersSocketsOnce) {
  const std::string name = NewAdminSocketName("[::1]:50051");
  const std::string row =
      "0000000000000000: 00000002 00000000 00010000 0001 01 4242 ";
  const std::string other =
      "@psa-admin/" + std::to_string(geteuid() + 1) + "/127.0.0.1:1/ab";
  const std::vector<AdminSocket> sockets =
      ParseAdminSockets(row + "/run/other\n" + row + other + "\n" + row + "@" +
                            name + "\n" + row + "@" + name + "\n",
                        geteuid());
  ASSERT_EQ(sockets.size(), 1U);
  EXPECT_EQ(sockets[0].name, name);
  EXPECT_EQ(sockets[0].address, "[::1]:50051");
}

TEST(AdminSocketTest, MatchesAnAddressAsAClientWouldReachIt) {
  EXPECT_TRUE(Reaches("127.0.0.1:50051", "127.0.0.1:50051"));
  EXPECT_TRUE(Reaches("localhost:50051", "127.0.0.1:50051"));
  EXPECT_TRUE(Reaches("[::1]:50051", "[::1]:50051"));
  EXPECT_TRUE(Reaches("127.0.0.1:50051", "0.0.0.0:50051"));
  EXPECT_FALSE(Reaches("127.0.0.1:50052", "127.0.0.1:50051"));
  EXPECT_FALSE(Reaches("127.0.0.2:50051", "127.0.0.1:50051"));
}

}  // namespace
}  // namespace psa
