#include "base/system.h"

#include <filesystem>
#include <fstream>

#include "gtest/gtest.h"

namespace psa {
namespace {

class System : public testing::Test {
 protected:
  System() {
    Write("/proc/meminfo", "MemTotal: 9000 kB\nMemAvailable:  4000 kB\n");
    Write("/proc/self/cgroup", "0::/pod/server\n");
    Write("/sys/fs/cgroup/pod/server/memory.max", "max\n");
  }
  ~System() override { std::filesystem::remove_all(root); }

  void Write(const std::string& path, const std::string& text) const {
    std::filesystem::create_directories(
        std::filesystem::path(root + path).parent_path());
    std::ofstream(root + path) << text;
  }

  const std::string root = testing::TempDir() + "/system";
};

TEST_F(System, MemoryIsTheMachinesWithoutALimit) {
  EXPECT_EQ(AvailableMemoryBytes(root), 4000 * 1024);
}

TEST_F(System, MemoryHeedsAParentCgroupButNotItsCachedFiles) {
  Write("/sys/fs/cgroup/pod/memory.max", "100000\n");
  Write("/sys/fs/cgroup/pod/memory.current", "70000\n");
  Write("/sys/fs/cgroup/pod/memory.stat",
        "anon 5\ninactive_file 20000\nactive_file 1000\n");
  EXPECT_EQ(AvailableMemoryBytes(root), 51000);
}

TEST_F(System, CoresHeedAQuota) {
  Write("/sys/fs/cgroup/pod/server/cpu.max", "50000 100000\n");
  EXPECT_EQ(UsableCores(root), 1);
}

TEST(FormatBytes, PicksTheUnit) {
  EXPECT_EQ(FormatBytes(512), "0.5 KiB");
  EXPECT_EQ(FormatBytes(int64_t{3} << 29), "1.5 GiB");
}

}  // namespace
}  // namespace psa
