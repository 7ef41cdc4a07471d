#include "worker/cache/tiers/disk_io.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstddef>
#include <thread>

#include "base/file_descriptor.h"
#include "base/test_files.h"
#include "gtest/gtest.h"

namespace psa::worker {
namespace {

// From now on, this thread's calls of io_uring_enter fail with `error`.
bool BreakIoUring(int error) {
  sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_enter, 0, 1),
      BPF_STMT(BPF_RET | BPF_K,
               SECCOMP_RET_ERRNO | static_cast<unsigned>(error)),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
  const sock_fprog filter = {std::size(steps), steps};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

void ExpectReadsToOutlive(int error) {
  const FileDescriptor file(
      open(WriteTestFile(NewTestFolder() + "/f", "abc").c_str(), O_RDONLY));
  const auto io = NewRingIo(file.get(), /*lease=*/-1);
  if (!io.ok()) GTEST_SKIP() << io.status().message();
  std::string read = "...";
  DiskRequest requests[3];
  std::vector<DiskRequest*> ended;
  const auto submit = [&](int i) {
    requests[i] = {.offset = i, .parts = {{&read[i], 1}}};
    (*io)->Submit({{&requests[i]}});
  };
  submit(0);
  if (!BreakIoUring(error)) GTEST_SKIP() << "this system has no seccomp";
  for (const int i : {1, 2}) {
    submit(i);
    while (std::ssize(ended) <= i) (*io)->Reap(/*wait=*/true, ended);
  }
  EXPECT_EQ(read, "abc");
  EXPECT_EQ(ended.size(), 3U);
}

TEST(RingIo, ThreadsTakeOverAfterALastingError) {
  for (const int error : {EPERM, EAGAIN})
    std::thread(ExpectReadsToOutlive, error).join();
}

}  // namespace
}  // namespace psa::worker
