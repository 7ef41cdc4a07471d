// The input is what a crash or a bad disk left of a cache of three records: the
// size of its blocks file and of its index, in two bytes each; the index; and
// bytes that overwrite the end of the blocks.

#include <algorithm>
#include <filesystem>

#include "base/fuzzing/target.h"
#include "base/log.h"
#include "worker/cache/test_cache.h"

namespace psa {
namespace {

constexpr int kRecords = 3;

struct SoundCache {
  kvstore::StoreOptions options = {
      .pool_bytes = worker::TestCache::PoolBytes(64),
      .cache_dir = NewTestFolder(),
      .disk_bytes = worker::TestCache::DiskBytes(kRecords + 1)};
  std::string index_path, index, blocks_path, blocks;
};

SoundCache WriteSoundCache() {
  ConfigureLog("fuzz", LogLevel::kError);
  SoundCache sound;
  {
    worker::TestCache cache = worker::TestCache::Open(sound.options).value();
    for (int number = 0; number < kRecords; ++number) {
      Require(cache.Add(number).ok(), "an empty cache takes a stripe");
    }
  }
  for (const auto& file :
       std::filesystem::directory_iterator(sound.options.cache_dir)) {
    if (file.path().extension() == ".index") sound.index_path = file.path();
    if (file.path().extension() == ".blocks") sound.blocks_path = file.path();
  }
  sound.index = ReadTestFile(sound.index_path);
  sound.blocks = ReadTestFile(sound.blocks_path);
  return sound;
}

const SoundCache& Sound() {
  static const SoundCache kSound = WriteSoundCache();
  return kSound;
}

std::string TwoBytes(size_t size) {
  return {static_cast<char>(size), static_cast<char>(size >> 8)};
}

size_t TakeSize(absl::string_view& input) {
  const size_t size =
      static_cast<uint8_t>(input[0]) | static_cast<uint8_t>(input[1]) << 8;
  input.remove_prefix(2);
  return size;
}

}  // namespace

std::vector<std::string> FuzzSeeds() {
  const SoundCache& sound = Sound();
  return {TwoBytes(sound.blocks.size()) + TwoBytes(sound.index.size()) +
          sound.index};
}

bool Fuzz(absl::string_view input) {
  if (input.size() < 4) return false;
  const SoundCache& sound = Sound();
  std::string blocks = sound.blocks;
  blocks.resize(TakeSize(input));
  const size_t index_size = TakeSize(input);
  const absl::string_view index = input.substr(0, index_size);
  const absl::string_view damage = input.substr(index.size(), blocks.size());
  std::ranges::copy_backward(damage, blocks.end());
  WriteTestFile(sound.index_path, index);
  WriteTestFile(sound.blocks_path, blocks);

  absl::StatusOr<worker::TestCache> cache =
      worker::TestCache::Open(sound.options);
  if (!cache.ok()) {
    Require(absl::IsFailedPrecondition(cache.status()),
            "only a later version of the format stops a server");
    return false;
  }
  int whole = 0;
  for (int number = 0; number < kRecords; ++number) whole += cache->Has(number);
  Require(cache->Add(kRecords).ok() && cache->Has(kRecords),
          "a damaged cache takes new stripes");
  // Has compares what it read with what was written.
  Require(!testing::Test::HasFailure(), "damage never gives wrong data");
  return whole == kRecords;
}

}  // namespace psa
