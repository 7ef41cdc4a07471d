#include "model/hub/cache_files.h"

#include <sys/file.h>

#include <cerrno>

#include "base/test_files.h"
#include "base/testing.h"

namespace {
int flock_error = 0;
}  // namespace

// Takes the place of the C library's function in this test.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
extern "C" int flock(int /*file*/, int /*operation*/) noexcept {
  errno = flock_error;
  return -1;
}

namespace psa::model {
namespace {

TEST(TakeLockTest, GoesOnOnlyWhereTheFileSystemHasNoLocks) {
  const std::string path = NewTestFolder() + "/lock";
  for (const int error : {ENOSYS, ENOLCK, EOPNOTSUPP, EIO}) {
    flock_error = error;
    EXPECT_EQ(TakeLock(path, "testing").ok(), error != EIO) << error;
  }
}

}  // namespace
}  // namespace psa::model
