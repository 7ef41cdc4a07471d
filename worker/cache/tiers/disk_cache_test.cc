#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <atomic>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <random>
#include <thread>

#include "kvstore/format/disk_format.h"
#include "worker/cache/test_cache.h"

namespace psa::worker {
namespace {

namespace fs = std::filesystem;
using absl::StatusCode;
using testing::ElementsAre;

class DiskCacheTest : public testing::Test {
 protected:
  TestCache Open(absl::string_view model = "model") const {
    return TestCache::Open(options, {}, TestCache::Shape(model)).value();
  }

  // One run of a server.
  void Save(int first, int count, absl::string_view model = "model") const {
    TestCache cache = Open(model);
    for (int number = first; number < first + count; ++number)
      PSA_ASSERT_OK(cache.Add(number));
  }

  // Which of the first `count` stripes another run finds whole.
  std::vector<int> Found(int count, absl::string_view model = "model") const {
    TestCache cache = Open(model);
    std::vector<int> found;
    for (int number = 0; number < count; ++number) {
      if (cache.Has(number)) found.push_back(number);
    }
    return found;
  }

  fs::path File(const std::string& extension) const {
    for (const auto& file : fs::directory_iterator(options.cache_dir)) {
      if (file.path().extension() == extension) return file;
    }
    return {};
  }
  void Overwrite(const std::string& extension, int64_t offset,
                 const std::string& bytes) const {
    std::fstream(File(extension)).seekp(offset) << bytes;
  }
  void FlipBit(const std::string& extension, int64_t offset,
               int bit = 0) const {
    const int byte = std::ifstream(File(extension)).seekg(offset).get();
    Overwrite(extension, offset, {static_cast<char>(byte ^ 1 << bit)});
  }
  int64_t FolderBytes() const {
    int64_t bytes = 0;
    for (const auto& file : fs::directory_iterator(options.cache_dir))
      bytes += file.file_size();
    return bytes;
  }

  kvstore::StoreOptions options{.pool_bytes = TestCache::PoolBytes(64),
                                .cache_dir = NewTestFolder() + "/made/here",
                                .disk_bytes = TestCache::DiskBytes(6)};
};

TEST_F(DiskCacheTest, OutlivesItsServerInPrivateFiles) {
  Save(0, 3);
  EXPECT_THAT(Found(9), ElementsAre(0, 1, 2));
  EXPECT_EQ(fs::status(options.cache_dir).permissions(), fs::perms::owner_all);
  for (const char* extension : {".index", ".blocks"}) {
    EXPECT_EQ(fs::status(File(extension)).permissions(),
              fs::perms::owner_read | fs::perms::owner_write);
  }
}

TEST_F(DiskCacheTest, KeepsTheNewestWithinItsBound) {
  Save(0, 20);
  EXPECT_LE(FolderBytes(), options.disk_bytes);
  EXPECT_THAT(Found(20), ElementsAre(14, 15, 16, 17, 18, 19));
  options.disk_bytes = TestCache::DiskBytes(2);
  EXPECT_EQ(Found(20).size(), 2U);
  EXPECT_LE(FolderBytes(), options.disk_bytes);
}

TEST_F(DiskCacheTest, ModelsShareTheFolderAndItsBound) {
  Save(0, 2);
  Save(5, 2, "other");
  EXPECT_THAT(Found(9), ElementsAre(0, 1));
  EXPECT_THAT(Found(9, "other"), ElementsAre(5, 6));
  std::ofstream(options.cache_dir + "/psa-notes.index") << "";
  Save(7, 4, "other");
  EXPECT_LE(FolderBytes(), options.disk_bytes);
  EXPECT_TRUE(fs::exists(options.cache_dir + "/psa-notes.index"));
  EXPECT_EQ(Found(20, "other").size(), 6U);
}

TEST_F(DiskCacheTest, AnotherModelsFilesUnderItsNameHoldNothing) {
  Save(0, 2, "other");
  const fs::path index = File(".index"), blocks = File(".blocks");
  options.cache_dir = NewTestFolder();
  Save(0, 0);
  fs::rename(index, File(".index"));
  fs::rename(blocks, File(".blocks"));
  EXPECT_THAT(Found(2), ElementsAre());
}

TEST_F(DiskCacheTest, NamesWhyAFolderCannotBeUsed) {
  {
    const TestCache first = Open();
    EXPECT_THAT(TestCache::Open(options),
                FailsWith(StatusCode::kFailedPrecondition, "another server"));
  }
  std::string header(56, '\0');
  header.replace(0, 9, "PSAKVIDX\2");
  const uint64_t checksum = kvstore::Checksum(header.data(), header.size());
  header.append(reinterpret_cast<const char*>(&checksum), sizeof(checksum));
  Overwrite(".index", 0, header);
  EXPECT_THAT(TestCache::Open(options),
              FailsWith(StatusCode::kFailedPrecondition, "format version 2"));
  options.cache_dir = File(".index");
  EXPECT_THAT(TestCache::Open(options),
              FailsWith(StatusCode::kFailedPrecondition, "Not a directory"));
}

TEST_F(DiskCacheTest, AFlippedBitCostsOneRecordAtMost) {
  std::mt19937 random(1);
  int lost = 0;
  for (int trial = 0; trial < 60; ++trial) {
    options.cache_dir = NewTestFolder();
    Save(0, 3);
    const std::string extension = trial % 2 == 0 ? ".index" : ".blocks";
    FlipBit(extension, random() % fs::file_size(File(extension)), random() % 8);
    const std::vector<int> found = Found(3);
    ASSERT_GE(found.size(), 2U);
    ASSERT_EQ(Found(3), found);
    lost += 3 - std::ssize(found);
  }
  // The rest hit the header, a time of use, or a slot's padding.
  EXPECT_GT(lost, 35);
}

TEST_F(DiskCacheTest, ACutFileKeepsWhatIsWhole) {
  Save(0, 4);
  fs::resize_file(File(".blocks"), 3 * TestCache::kRecordBytes + 100);
  EXPECT_THAT(Found(4), ElementsAre(0, 1, 2));
  fs::resize_file(File(".index"), fs::file_size(File(".index")) - 1);
  EXPECT_THAT(Found(4), ElementsAre(0, 1));
  fs::remove(File(".blocks"));
  EXPECT_THAT(Found(4), ElementsAre());
  Save(0, 1);
  EXPECT_THAT(Found(4), ElementsAre(0));
}

TEST_F(DiskCacheTest, ListsVerifiesAndEvicts) {
  Save(8, 4);
  FlipBit(".blocks", 0);
  TestCache cache = Open();
  v1::CacheCommand list, verify, evict;
  list.mutable_list();
  verify.mutable_verify();
  evict.mutable_evict()->add_ids(1);

  v1::CacheReport report = cache->Administer(verify);
  EXPECT_EQ(report.verified_bytes(), 4UL * TestCache::kRecordBytes);
  EXPECT_EQ(report.damaged_bytes(), 1UL * TestCache::kRecordBytes);
  EXPECT_TRUE(cache.Has(10));
  report = cache->Administer(list);
  ASSERT_EQ(report.prompts_size(), 2);
  EXPECT_EQ(report.prompts(0).id(), 1U);
  EXPECT_EQ(report.prompts(0).disk_bytes(), 2UL * TestCache::kRecordBytes);
  EXPECT_EQ(report.prompts(0).pool_bytes(), 1UL * TestCache::kRecordBytes);
  EXPECT_EQ(cache->Administer(evict).evicted_disk_bytes(),
            2UL * TestCache::kRecordBytes);
  EXPECT_EQ(
      std::vector({cache.Has(8), cache.Has(9), cache.Has(10), cache.Has(11)}),
      std::vector({false, true, false, false}));
}

TEST_F(DiskCacheTest, GoesOnWhenTheDiskIsSmallerThanItsBound) {
  options.disk_bytes = TestCache::DiskBytes(1000);
  rlimit before = {};
  getrlimit(RLIMIT_FSIZE, &before);
  {
    TestCache cache = Open();
    const rlimit small = {3 * TestCache::kRecordBytes, before.rlim_max};
    setrlimit(RLIMIT_FSIZE, &small);
    for (int number = 0; number < 40; ++number)
      EXPECT_TRUE(cache.Add(number).ok());
  }
  setrlimit(RLIMIT_FSIZE, &before);
  EXPECT_THAT(Found(40), ElementsAre(37, 38, 39));
}

TEST_F(DiskCacheTest, SurvivesAHundredKillsDuringWrites) {
  constexpr int kNumbers = 150;
  options.disk_bytes = TestCache::DiskBytes(50);
  auto* const added =
      new (mmap(nullptr, sizeof(int), PROT_READ | PROT_WRITE,
                MAP_SHARED | MAP_ANONYMOUS, -1, 0)) std::atomic<int>;
  std::mt19937 random(1);
  size_t found = 0;
  for (int trial = 0; trial < 100; ++trial) {
    *added = 0;
    const pid_t writer = fork();
    if (writer == 0) {
      alarm(120);
      TestCache cache =
          TestCache::Open(options, {.io_uring = trial % 2 == 0}).value();
      while (cache.Add(random() % kNumbers).ok()) ++*added;
      _exit(1);
    }
    const int enough = 1 + random() % 100;
    int status = 0;
    while (*added < enough) {
      ASSERT_EQ(waitpid(writer, &status, WNOHANG), 0) << "the writer failed";
      std::this_thread::sleep_for(std::chrono::microseconds(random() % 500));
    }
    kill(writer, SIGKILL);
    waitpid(writer, &status, 0);
    ASSERT_EQ(WTERMSIG(status), SIGKILL);
    // This fails the test on a wrong block.
    found += Found(kNumbers).size();
    ASSERT_LE(FolderBytes(), options.disk_bytes);
  }
  EXPECT_GT(found, 100U * 20);
}

}  // namespace
}  // namespace psa::worker
