#include "kvstore/format/disk_format.h"

#include <xxhash.h>
#ifdef __x86_64__
// Makes the same functions use the widest vectors that the processor has.
#include <xxh_x86dispatch.h>
#endif

#include <bit>
#include <cstring>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"

namespace psa::kvstore {
namespace {

static_assert(std::endian::native == std::endian::little);

constexpr absl::string_view kMagic = "PSAKVIDX";

template <typename T>
void Put(const T& value, std::string& bytes) {
  bytes.append(reinterpret_cast<const char*>(&value), sizeof(value));
}

template <typename T>
T Take(absl::string_view& bytes) {
  T value;
  std::memcpy(&value, bytes.data(), sizeof(value));
  bytes.remove_prefix(sizeof(value));
  return value;
}

void AppendChecksum(uint64_t seed, std::string& bytes) {
  Put(Checksum(bytes.data(), bytes.size(), seed), bytes);
}

bool EndsInChecksum(absl::string_view bytes, uint64_t seed) {
  absl::string_view stored = bytes.substr(bytes.size() - 8);
  return Take<uint64_t>(stored) ==
         Checksum(bytes.data(), bytes.size() - 8, seed);
}

// Ties an entry to its cache, so that a renamed file finds nothing.
uint64_t EntrySeed(const DiskFormat& format) {
  absl::string_view identity = BytesOf(format.identity);
  return Take<uint64_t>(identity);
}

}  // namespace

uint64_t Checksum(const void* data, size_t bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(data, bytes, seed);
}

std::string DiskFormat::Header() const {
  std::string bytes(kMagic);
  Put(kVersion, bytes);
  Put<uint32_t>(stripe_blocks, bytes);
  Put<uint32_t>(block_bytes, bytes);
  Put<uint32_t>(slot_bytes, bytes);
  Put(identity, bytes);
  AppendChecksum(0, bytes);
  return bytes;
}

absl::Status DiskFormat::CheckHeader(absl::string_view header) const {
  if (header == Header()) return absl::OkStatus();
  if (header.size() != kHeaderBytes || !absl::StartsWith(header, kMagic) ||
      !EndsInChecksum(header, 0)) {
    return absl::DataLossError("its header is damaged");
  }
  header.remove_prefix(kMagic.size());
  if (const auto version = Take<uint32_t>(header); version > kVersion) {
    return absl::FailedPreconditionError(
        absl::StrCat("it has format version ", version,
                     ", but this release reads only up to ", kVersion));
  }
  return absl::DataLossError("its header is another model's");
}

std::string DiskFormat::Encode(const IndexEntry& entry) const {
  std::string bytes;
  Put(entry.name.key, bytes);
  Put(entry.name.prompt, bytes);
  Put(entry.name.end_token, bytes);
  Put<uint32_t>(0, bytes);
  for (const uint64_t checksum : entry.checksums) Put(checksum, bytes);
  AppendChecksum(EntrySeed(*this), bytes);
  Put(entry.last_used, bytes);
  return bytes;
}

std::optional<IndexEntry> DiskFormat::Decode(absl::string_view bytes) const {
  if (std::ssize(bytes) != entry_bytes() ||
      !EndsInChecksum(bytes.substr(0, bytes.size() - 8), EntrySeed(*this))) {
    return std::nullopt;
  }
  IndexEntry entry{.name = {Take<PrefixHash>(bytes), Take<uint64_t>(bytes),
                            Take<uint32_t>(bytes)}};
  Take<uint32_t>(bytes);
  entry.checksums.resize(stripe_blocks);
  for (uint64_t& checksum : entry.checksums) checksum = Take<uint64_t>(bytes);
  Take<uint64_t>(bytes);
  entry.last_used = Take<int64_t>(bytes);
  return entry;
}

}  // namespace psa::kvstore
