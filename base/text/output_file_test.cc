#include "base/text/output_file.h"

#include <sys/resource.h>

#include <csignal>
#include <filesystem>

#include "base/test_files.h"
#include "base/testing.h"

namespace psa {
namespace {

namespace fs = std::filesystem;

class OutputFile : public testing::Test {
 protected:
  const std::string folder = NewTestFolder();
  const std::string old = WriteTestFile(folder + "/old", "older");
};

TEST_F(OutputFile, AnInputIsRefusedUnderAnyName) {
  fs::create_symlink("old", folder + "/soft");
  fs::create_hard_link(old, folder + "/hard");
  for (const char* name : {"/old", "/./old", "/soft", "/hard"}) {
    EXPECT_THAT(CheckOutputFile(folder + name, {"/dev/null", old}),
                FailsWith(absl::StatusCode::kInvalidArgument, "the input"));
  }
  PSA_ASSERT_OK(CheckOutputFile(folder + "/new", {old}));
  EXPECT_FALSE(fs::exists(folder + "/new"));
  EXPECT_FALSE(CheckOutputFile(folder, {}).ok());
  EXPECT_FALSE(CheckOutputFile(folder + "/no/new", {}).ok());
}

TEST_F(OutputFile, KeepsALinkAndPermissions) {
  fs::permissions(old, fs::perms::owner_read | fs::perms::owner_write);
  fs::create_symlink("old", folder + "/soft");
  PSA_ASSERT_OK(WriteOutputFile(folder + "/soft", "new"));
  EXPECT_EQ(ReadTestFile(old), "new");
  EXPECT_TRUE(fs::is_symlink(folder + "/soft"));
  EXPECT_EQ(fs::status(old).permissions(),
            fs::perms::owner_read | fs::perms::owner_write);
}

TEST_F(OutputFile, AWriteThatFailsLeavesTheOlderFileAndNoOther) {
  std::signal(SIGXFSZ, SIG_IGN);
  rlimit usual = {};
  getrlimit(RLIMIT_FSIZE, &usual);
  const rlimit small = {100, usual.rlim_max};
  setrlimit(RLIMIT_FSIZE, &small);
  const absl::Status status = WriteOutputFile(old, std::string(1000, 'x'));
  setrlimit(RLIMIT_FSIZE, &usual);
  EXPECT_THAT(std::string(status.message()), testing::HasSubstr("too large"));
  EXPECT_EQ(ReadTestFile(old), "older");
  EXPECT_EQ(std::distance(fs::directory_iterator(folder), {}), 1);
}

}  // namespace
}  // namespace psa
