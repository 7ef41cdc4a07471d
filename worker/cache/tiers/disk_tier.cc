#include "worker/cache/tiers/disk_tier.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "base/log.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

// Of the writes under way, and of the records that are asked for at once.
constexpr int64_t kBulkBytes = 16 << 20;
constexpr int64_t kMostWrites = DiskIo::kDepth - DiskTier::kMaxLoads;
constexpr size_t kMostBlocksInRead = 32;
// These keep messages under gRPC's limit of 4 MB.
constexpr size_t kMostRecordsInCall = 1024;
constexpr size_t kMostProbesInCall = 50'000;

}  // namespace

DiskTier::DiskTier(kvstore::StoreLink& link, std::unique_ptr<DiskIo> io,
                   const kvstore::DiskFormat& format, int64_t quota,
                   NameOf name_of)
    : link_(link),
      io_(std::move(io)),
      format_(format),
      quota_(quota),
      name_of_(std::move(name_of)) {}

DiskTier::~DiskTier() {
  ended_.clear();
  while (ended_.size() + unsubmitted_.size() + unused_transfers_.size() <
         transfers_.size()) {
    io_->Reap(/*wait=*/true, ended_);
  }
}

absl::StatusOr<v1::ExchangeResponse> DiskTier::Exchange(
    v1::ExchangeRequest request) {
  request.MergeFrom(unreported_);
  unreported_.Clear();
  return link_.Exchange(std::move(request));
}

absl::Status DiskTier::Report() {
  full_ = write_failed_ = false;
  if (unreported_.ByteSizeLong() == 0) return absl::OkStatus();
  return Exchange({}).status();
}

void DiskTier::Complain(const std::string& trouble) {
  if (trouble != trouble_) Log(LogLevel::kWarning, trouble);
  trouble_ = trouble;
}

std::optional<kvstore::RecordId> DiskTier::TakeRecord() {
  full_ = full_ || held_ >= quota_;
  if (!full_ && spare_.empty()) {
    // Each spare record may have cost a cached one its place.
    const int64_t bulk =
        std::min({kBulkBytes / format_.record_bytes(), quota_ / 64, held_});
    v1::ExchangeRequest request;
    request.set_grants(std::clamp<int64_t>(bulk, 1, quota_ - held_));
    const absl::StatusOr<v1::ExchangeResponse> response = Exchange(request);
    if (response.ok())
      spare_.assign(response->granted().rbegin(), response->granted().rend());
    full_ = spare_.empty();
    if (full_) {
      Complain(response.ok() ? response->shortage()
                             : std::string(response.status().message()));
    }
  }
  if (full_) return std::nullopt;
  const kvstore::RecordId record = spare_.back();
  spare_.pop_back();
  return record;
}

void DiskTier::Occupy(kvstore::StripeId stripe, kvstore::RecordId record) {
  if (records_.size() <= stripe) {
    records_.resize(stripe + 1);
    checksums_.resize(records_.size() * format_.stripe_blocks);
  }
  records_[stripe] = record;
  ++held_;
}

void DiskTier::Drop(kvstore::StripeId stripe) {
  if (const auto record = std::exchange(records_[stripe], std::nullopt))
    unreported_.add_releases(*record);
  --held_;
  full_ = false;
  // A lost kvstore shows again at the next Report.
  if (unreported_.releases_size() == kMostProbesInCall)
    Exchange({}).IgnoreError();
}

DiskTier::Transfer& DiskTier::NewTransfer(bool write, int64_t offset) {
  if (unused_transfers_.empty())
    unused_transfers_.push_back(&transfers_.emplace_back());
  Transfer& transfer = *unused_transfers_.back();
  unused_transfers_.pop_back();
  transfer.write = write;
  transfer.offset = offset;
  transfer.parts.clear();
  transfer.blocks.clear();
  unsubmitted_.push_back(&transfer);
  return transfer;
}

void DiskTier::AddPart(Transfer& transfer, kvstore::BlockId block,
                       const std::byte* memory) const {
  transfer.blocks.push_back(block);
  transfer.parts.push_back({const_cast<std::byte*>(memory),
                            static_cast<size_t>(format_.slot_bytes)});
}

bool DiskTier::Store(kvstore::StripeId stripe, int /*band*/,
                     std::span<const std::byte* const> blocks) {
  if (write_failed_ || writes_ == kMostWrites ||
      writes_ * format_.record_bytes() >= kBulkBytes) {
    return false;
  }
  const std::optional<kvstore::RecordId> record = TakeRecord();
  if (!record) return false;
  Occupy(stripe, *record);
  ++writes_;
  Transfer& transfer =
      NewTransfer(/*write=*/true, *record * format_.record_bytes());
  kvstore::BlockId block = stripe * format_.stripe_blocks;
  for (const std::byte* memory : blocks) {
    checksums_[block] = kvstore::Checksum(memory, format_.block_bytes);
    AddPart(transfer, block++, memory);
  }
  return true;
}

void DiskTier::Load(kvstore::BlockId block, std::byte* to) {
  const int64_t record = records_[block / format_.stripe_blocks].value_or(0);
  const int64_t index = block % format_.stripe_blocks;
  pending_loads_.push_back(
      {record * format_.record_bytes() + index * format_.slot_bytes, block,
       to});
}

// The heads of a layer are neighbours on disk, and are often read together.
void DiskTier::BatchLoads() {
  std::ranges::sort(pending_loads_, {}, &PendingLoad::offset);
  Transfer* transfer = nullptr;
  int64_t end = -1;
  for (const PendingLoad& load : pending_loads_) {
    if (transfer == nullptr || load.offset != end ||
        transfer->blocks.size() == kMostBlocksInRead) {
      transfer = &NewTransfer(/*write=*/false, load.offset);
    }
    AddPart(*transfer, load.block, load.to);
    end = load.offset + format_.slot_bytes;
  }
  pending_loads_.clear();
}

bool DiskTier::Poll(bool wait, Completions& completions) {
  BatchLoads();
  if (!unsubmitted_.empty()) io_->Submit(unsubmitted_);
  unsubmitted_.clear();
  if (unused_transfers_.size() == transfers_.size()) return false;

  ended_.clear();
  io_->Reap(wait, ended_);
  for (DiskRequest* request : ended_) {
    Transfer& transfer = *static_cast<Transfer*>(request);
    if (transfer.write) {
      EndWrite(transfer, completions);
    } else {
      EndLoad(transfer, completions);
    }
    unused_transfers_.push_back(&transfer);
  }
  if (unreported_.seals_size() >= kMostWrites) Exchange({}).IgnoreError();
  return true;
}

void DiskTier::EndLoad(const Transfer& transfer, Completions& completions) {
  for (int64_t i = 0; i < std::ssize(transfer.blocks); ++i) {
    const kvstore::BlockId block = transfer.blocks[i];
    void* const memory = transfer.parts[i].iov_base;
    const bool intact =
        transfer.result >= (i + 1) * format_.slot_bytes &&
        kvstore::Checksum(memory, format_.block_bytes) == checksums_[block];
    completions.loads.push_back({block, intact});
    if (intact) continue;
    // The step goes on to its end, which zeros let it do without a NaN.
    std::memset(memory, 0, format_.slot_bytes);
    ++blocks_damaged_;
    const kvstore::RecordId record =
        records_[block / format_.stripe_blocks].value_or(0);
    const auto& discards = unreported_.discards();
    if (std::ranges::find(discards, record) == discards.end())
      unreported_.add_discards(record);
  }
}

void DiskTier::EndWrite(const Transfer& transfer, Completions& completions) {
  --writes_;
  const kvstore::StripeId stripe =
      transfer.blocks.front() / format_.stripe_blocks;
  const bool stored = transfer.result == format_.record_bytes();
  completions.writes.push_back({stripe, stored});
  if (!stored) {
    const int error = transfer.result < 0 ? -transfer.result : ENOSPC;
    Complain(std::string(
        absl::ErrnoToStatus(error, "cannot write to the disk tier").message()));
    write_failed_ = true;
    Drop(stripe);
    return;
  }
  const kvstore::StripeName* name = name_of_(stripe);
  if (name == nullptr) return;
  v1::SealedRecord& seal = *unreported_.add_seals();
  seal.set_record(transfer.offset / format_.record_bytes());
  seal.set_key(std::string(BytesOf(name->key)));
  seal.set_prompt(name->prompt);
  seal.set_end_token(name->end_token);
  for (const kvstore::BlockId block : transfer.blocks)
    seal.add_checksums(checksums_[block]);
}

absl::StatusOr<std::vector<bool>> DiskTier::Probe(
    std::span<const PrefixHash> keys) {
  std::vector<bool> present;
  for (size_t at = 0; at < keys.size();) {
    v1::ExchangeRequest request;
    for (size_t i = 0; i < kMostProbesInCall && at < keys.size(); ++i)
      request.add_probes(std::string(BytesOf(keys[at++])));
    PSA_ASSIGN_OR_RETURN(const v1::ExchangeResponse response,
                         Exchange(request));
    present.insert(present.end(), response.present().begin(),
                   response.present().end());
  }
  present.resize(keys.size());
  return present;
}

absl::StatusOr<std::vector<v1::SealedRecord>> DiskTier::Acquire(
    std::span<const PrefixHash> keys) {
  std::vector<v1::SealedRecord> records;
  for (size_t at = 0; at < keys.size() && at == records.size();) {
    v1::ExchangeRequest request;
    for (size_t i = 0; i < kMostRecordsInCall && at < keys.size(); ++i)
      request.add_acquires(std::string(BytesOf(keys[at++])));
    PSA_ASSIGN_OR_RETURN(const v1::ExchangeResponse response,
                         Exchange(request));
    records.insert(records.end(), response.acquired().begin(),
                   response.acquired().end());
  }
  return records;
}

void DiskTier::Bind(kvstore::StripeId stripe, const v1::SealedRecord& record) {
  Occupy(stripe, record.record());
  std::ranges::copy(
      record.checksums(),
      checksums_.begin() + int64_t{stripe} * format_.stripe_blocks);
}

}  // namespace psa::worker
