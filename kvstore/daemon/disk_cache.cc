#include "kvstore/daemon/disk_cache.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <ctime>
#include <limits>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/mapping.h"
#include "base/status_macros.h"
#include "kvstore/format/prompt_tally.h"

namespace psa::kvstore {
namespace {

std::string ReadAt(int file, int64_t offset, int64_t size) {
  std::string bytes(size, '\0');
  bytes.resize(std::max<ssize_t>(0, pread(file, bytes.data(), size, offset)));
  return bytes;
}

// A write to the index that fails costs a record later, and is no error now.
bool WriteAt(int file, int64_t offset, absl::string_view bytes) {
  return pwrite(file, bytes.data(), bytes.size(), offset) == std::ssize(bytes);
}

int64_t SizeOf(int file) {
  return std::max<off_t>(0, lseek(file, 0, SEEK_END));
}

bool Shorten(int file, int64_t bytes) {
  return SizeOf(file) <= bytes || ftruncate(file, bytes) == 0;
}

}  // namespace

absl::StatusOr<std::unique_ptr<DiskCache>> DiskCache::Open(
    CacheFolder& folder, const DiskFormat& format) {
  PSA_ASSIGN_OR_RETURN(CacheFiles files, folder.OpenFiles(format));
  std::unique_ptr<DiskCache> cache(
      new DiskCache(folder, format, std::move(files)));
  PSA_RETURN_IF_ERROR(cache->Load());
  return cache;
}

DiskCache::DiskCache(CacheFolder& folder, const DiskFormat& format,
                     CacheFiles files)
    : folder_(folder),
      format_(format),
      files_(std::move(files)),
      capacity_(std::clamp<int64_t>(
          (folder.max_bytes() - DiskFormat::kHeaderBytes) /
              (format.record_bytes() + format.entry_bytes()),
          0, std::numeric_limits<int32_t>::max() / format.stripe_blocks)) {}

absl::Status DiskCache::Load() {
  const int index = files_.index.get();
  const std::string header = ReadAt(index, 0, DiskFormat::kHeaderBytes);
  const absl::Status sound = format_.CheckHeader(header);
  if (absl::IsFailedPrecondition(sound)) {
    return absl::FailedPreconditionError(
        absl::StrCat("cannot use ", files_.path, ": ", sound.message()));
  }
  // Each entry has its own checksum, so a bad header loses none.
  if (!sound.ok() && !header.empty()) {
    Log(LogLevel::kWarning,
        absl::StrCat("repairing ", files_.path, ": ", sound.message()));
  }
  if (!sound.ok()) WriteAt(index, 0, format_.Header());

  const int64_t count = std::clamp<int64_t>(
      std::min(
          (SizeOf(index) - DiskFormat::kHeaderBytes) / format_.entry_bytes(),
          SizeOf(blocks_file()) / format_.record_bytes()),
      0, capacity_);
  if (!Shorten(index, format_.EntryOffset(count)) ||
      !Shorten(blocks_file(), count * format_.record_bytes())) {
    return absl::ErrnoToStatus(errno, "cannot fit the cache to --cache-size");
  }
  folder_.MakeRoom(format_.EntryOffset(count) + count * format_.record_bytes());

  records_.resize(count);
  std::vector<RecordId> named;
  for (RecordId id = 0; id < count; ++id) {
    const std::optional<IndexEntry> entry = ReadEntry(id);
    if (entry && by_key_.try_emplace(entry->name.key, id).second) {
      records_[id] = {.name = entry->name, .last_used = entry->last_used};
      named.push_back(id);
      continue;
    }
    if (entry) WriteAt(index, format_.EntryOffset(id), format_.VoidEntry());
    Shelve(id);
  }
  // The end of a prompt is of no use without its start, so it goes first.
  std::ranges::sort(named, {}, [&](RecordId id) {
    const Record& record = records_[id];
    return std::pair(record.last_used,
                     record.name ? ~record.name->end_token : 0);
  });
  for (const RecordId id : named) Shelve(id);
  return absl::OkStatus();
}

std::optional<IndexEntry> DiskCache::ReadEntry(RecordId record) const {
  return format_.Decode(ReadAt(files_.index.get(), format_.EntryOffset(record),
                               format_.entry_bytes()));
}

absl::Status DiskCache::Allocate(RecordId record) {
  const auto reserve = [](int file, int64_t offset, int64_t bytes) {
    return TEMP_FAILURE_RETRY(fallocate(file, 0, offset, bytes)) == 0 ||
           errno == EOPNOTSUPP;
  };
  if (reserve(blocks_file(), record * format_.record_bytes(),
              format_.record_bytes()) &&
      reserve(files_.index.get(), format_.EntryOffset(record),
              format_.entry_bytes())) {
    return absl::OkStatus();
  }
  // Without the path, for this can reach a client.
  return absl::ErrnoToStatus(errno, "the disk tier cannot grow");
}

absl::StatusOr<RecordId> DiskCache::Grant() {
  absl::Status shortage =
      absl::ResourceExhaustedError("the disk tier is full; see --cache-size");
  if (empty_.empty() && std::ssize(records_) < capacity_) {
    const RecordId next = records_.size();
    folder_.MakeRoom(format_.EntryOffset(next + 1) +
                     (next + 1) * format_.record_bytes());
    records_.emplace_back();
    empty_.insert(next);
  }
  if (!empty_.empty()) {
    const RecordId record = *empty_.begin();
    shortage = Allocate(record);
    if (shortage.ok()) {
      empty_.erase(record);
      records_[record].refcount = 1;
      return record;
    }
  }
  if (idle_.empty()) return shortage;
  const RecordId oldest = idle_.extract(idle_.begin()).mapped();
  records_[oldest].refcount = 1;
  Forget(oldest);
  return oldest;
}

void DiskCache::Seal(RecordId record, IndexEntry entry) {
  Forget(record);
  if (const auto twin = by_key_.find(entry.name.key); twin != by_key_.end())
    Forget(twin->second);
  entry.last_used = std::time(nullptr);
  if (!WriteAt(files_.index.get(), format_.EntryOffset(record),
               format_.Encode(entry))) {
    return;
  }
  by_key_[entry.name.key] = record;
  records_[record].name = entry.name;
  records_[record].last_used = entry.last_used;
}

void DiskCache::Forget(RecordId id) {
  Record& record = records_[id];
  if (!record.name) return;
  by_key_.erase(record.name->key);
  record.name.reset();
  WriteAt(files_.index.get(), format_.EntryOffset(id), format_.VoidEntry());
  if (record.refcount > 0) return;
  idle_.erase(record.lru_key);
  Shelve(id);
}

std::optional<DiskCache::Found> DiskCache::Acquire(const PrefixHash& key) {
  const auto found = by_key_.find(key);
  if (found == by_key_.end()) return std::nullopt;
  const RecordId id = found->second;
  // Checksums stay on disk, where they take no memory.
  std::optional<IndexEntry> entry = ReadEntry(id);
  if (!entry || entry->name.key != key) {
    Forget(id);
    return std::nullopt;
  }
  if (records_[id].refcount++ == 0) idle_.erase(records_[id].lru_key);
  return Found{id, *std::move(entry)};
}

void DiskCache::Release(RecordId id) {
  Record& record = records_[id];
  if (record.name) {
    record.last_used = std::time(nullptr);
    WriteAt(files_.index.get(), format_.LastUsedOffset(id),
            {reinterpret_cast<const char*>(&record.last_used),
             sizeof(record.last_used)});
  }
  if (--record.refcount == 0) Shelve(id);
}

void DiskCache::Shelve(RecordId id) {
  Record& record = records_[id];
  if (record.name) {
    idle_[record.lru_key = ++last_lru_key_] = id;
  } else {
    empty_.insert(id);
  }
}

v1::CacheReport DiskCache::Administer(const v1::CacheCommand& command) {
  v1::CacheReport report;
  if (command.has_evict()) Evict(command.evict(), report);
  if (command.has_verify()) Verify(command.verify().cursor(), report);
  if (!command.has_list()) return report;
  PromptTally tally;
  for (const Record& record : records_) {
    if (!record.name) continue;
    v1::CachedPrompt& prompt = tally.Add(*record.name);
    prompt.set_disk_bytes(prompt.disk_bytes() + format_.record_bytes());
    prompt.set_last_used(std::max(prompt.last_used(), record.last_used));
  }
  tally.WriteTo(report);
  return report;
}

void DiskCache::Evict(const v1::CacheCommand::Evict& command,
                      v1::CacheReport& report) {
  const int64_t bytes = format_.record_bytes();
  for (RecordId id = 0; id < records_.size(); ++id) {
    const Record& record = records_[id];
    if (record.name && Covers(command, record.name->prompt)) {
      Forget(id);
      report.set_evicted_disk_bytes(report.evicted_disk_bytes() + bytes);
    }
  }
  // Whoever evicts a prompt wants its data gone, and the room back.
  for (const RecordId id : empty_) {
    fallocate(blocks_file(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
              id * bytes, bytes);
  }
}

void DiskCache::Verify(uint64_t cursor, v1::CacheReport& report) {
  // The worker that asked does not run meanwhile.
  constexpr uint64_t kMostBytes = 64 << 20;
  const int64_t bytes = format_.record_bytes();
  const absl::StatusOr<Mapping> buffer = Mapping::Private(bytes);
  if (!buffer.ok()) {
    report.set_error(std::string(buffer.status().message()));
    return;
  }
  for (; cursor < records_.size() && report.verified_bytes() < kMostBytes;
       ++cursor) {
    if (!records_[cursor].name) continue;
    const std::optional<IndexEntry> entry = ReadEntry(cursor);
    bool intact = entry && pread(blocks_file(), buffer->data(), bytes,
                                 cursor * bytes) == bytes;
    for (int64_t i = 0; intact && i < format_.stripe_blocks; ++i) {
      intact = Checksum(buffer->data() + i * format_.slot_bytes,
                        format_.block_bytes) == entry->checksums[i];
    }
    report.set_verified_bytes(report.verified_bytes() + bytes);
    if (intact) continue;
    report.set_damaged_bytes(report.damaged_bytes() + bytes);
    Forget(cursor);
  }
  report.set_next_cursor(cursor < records_.size() ? cursor : 0);
}

}  // namespace psa::kvstore
