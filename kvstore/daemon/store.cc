#include "kvstore/daemon/store.h"

#include <fcntl.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cuda/loader.h"

namespace psa::kvstore {
namespace {

absl::StatusOr<PrefixHash> ToHash(const std::string& bytes) {
  PrefixHash hash;
  if (bytes.size() != hash.size())
    return absl::InvalidArgumentError("a key or an identity has 32 bytes");
  std::ranges::copy(bytes, hash.begin());
  return hash;
}

absl::Status NotHeld(RecordId record) {
  return absl::InvalidArgumentError(
      absl::StrCat("the caller does not hold record ", record));
}

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> Store::Open(
    const StoreOptions& options) {
  if (options.pools < 1 || options.pools > kMaxPools) {
    return absl::InvalidArgumentError(
        absl::StrCat("--workers must lie between 1 and ", kMaxPools,
                     ", but is ", options.pools));
  }
  // A file that passes `ulimit -f` is then a full disk, and not a death.
  std::signal(SIGXFSZ, SIG_IGN);
  std::unique_ptr<Store> store(new Store(options));
  if (options.disk_bytes == 0) {
    if (options.cache_dir.empty()) return store;
    return absl::InvalidArgumentError(
        "--cache-dir needs a --cache-size above 0");
  }
  absl::StatusOr<std::unique_ptr<CacheFolder>> folder =
      CacheFolder::Open(options);
  if (folder.ok()) {
    const MutexLock lock(store->mutex_);
    store->folder_ = *std::move(folder);
  } else if (options.cache_dir.empty() && options.spill_dir.empty()) {
    Log(LogLevel::kWarning,
        absl::StrCat("no KV can spill to disk: ", folder.status().message(),
                     "; see --spill-dir"));
  } else {
    return folder.status();
  }
  return store;
}

absl::StatusOr<Store::Lease> Store::BeginLease(int pool) {
  const MutexLock lock(mutex_);
  LeasedPool& leased = tenants_.at(pool).pool;
  PSA_RETURN_IF_ERROR(leased.BeginLease());
  return Lease{leased.secret(), leased.memory()};
}

void Store::EndLease(int pool) {
  const MutexLock lock(mutex_);
  Tenant& tenant = tenants_.at(pool);
  tenant.pool.EndLease();
  tenant.uses_disk = false;
  // Later records mostly hold later tokens, which should be evicted first.
  for (auto held = tenant.records.rbegin(); held != tenant.records.rend();
       ++held) {
    for (int i = 0; i < held->second; ++i) disk_->Release(held->first);
  }
  tenant.records.clear();
}

absl::StatusOr<Store::Tenant*> Store::Holder(const std::string& secret) {
  for (Tenant& tenant : tenants_) {
    if (tenant.pool.IsHeldBy(secret)) return &tenant;
  }
  return absl::PermissionDeniedError(
      "the caller does not hold the pool's lease");
}

absl::StatusOr<Store::Tenant*> Store::DiskUser(const std::string& secret) {
  PSA_ASSIGN_OR_RETURN(Tenant * tenant, Holder(secret));
  if (!tenant->uses_disk)
    return absl::FailedPreconditionError("the caller has no disk tier");
  return tenant;
}

absl::Status Store::OpenDisk(const v1::FormatRequest& request) {
  const v1::StripeFormat& stripes = request.stripes();
  if (stripes.stripe_blocks() < 1 || stripes.stripe_blocks() > kWidestStripe ||
      stripes.block_bytes() < 1 ||
      stripes.block_bytes() > request.slot_bytes()) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a stripe has 1 to ", kWidestStripe, " blocks, and each fits a slot"));
  }
  PSA_ASSIGN_OR_RETURN(const PrefixHash identity, ToHash(stripes.identity()));
  const DiskFormat format{identity, static_cast<int>(stripes.stripe_blocks()),
                          static_cast<int>(stripes.block_bytes()),
                          static_cast<int>(request.slot_bytes())};
  if (disk_ != nullptr && disk_->format() == format) return absl::OkStatus();
  if (std::ranges::any_of(tenants_, &Tenant::uses_disk)) {
    return absl::FailedPreconditionError(
        "its workers must all have the same model and --kv-type");
  }
  disk_.reset();
  PSA_ASSIGN_OR_RETURN(disk_, DiskCache::Open(*folder_, format));
  return absl::OkStatus();
}

int64_t Store::FreeRamFor(const Tenant& tenant) const {
  int64_t free = AvailableMemoryBytes();
  int unsized = 1;
  for (const Tenant& other : tenants_) {
    if (&other == &tenant) continue;
    free -= other.pool.promised_ram();
    if (other.pool.bytes() == 0) ++unsized;
  }
  return free / unsized;
}

absl::StatusOr<v1::FindCacheResponse> Store::FindCache(
    const v1::FindCacheRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(const Tenant* tenant, Holder(request.lease()));
  PSA_ASSIGN_OR_RETURN(const PrefixHash identity, ToHash(request.identity()));
  v1::FindCacheResponse response;
  if (tenant->pool.gpu_pool() != nullptr)
    response.set_gpu_pool_bytes(tenant->pool.bytes());
  response.set_found(folder_ != nullptr && folder_->Holds(identity));
  return response;
}

absl::StatusOr<Store::Formatted> Store::Format(
    const v1::FormatRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(Tenant * tenant, Holder(request.lease()));
  if (request.has_gpu() && !request.has_own_gpu_bytes() &&
      options_.gpu_driver == nullptr) {
    PSA_ASSIGN_OR_RETURN(options_.gpu_driver, kernels::LoadCudaDriver());
  }
  Formatted formatted{.pool = static_cast<int>(tenant - tenants_.data())};
  PSA_ASSIGN_OR_RETURN(
      formatted.response,
      tenant->pool.Format(request, options_, FreeRamFor(*tenant)));
  formatted.gpu_pool = tenant->pool.gpu_pool();
  if (!request.has_stripes() || folder_ == nullptr) return formatted;

  PSA_RETURN_IF_ERROR(OpenDisk(request));
  const int64_t share = disk_->capacity() / options_.pools;
  if (share == 0) {
    Log(LogLevel::kWarning,
        absl::StrCat(
            "the disk tier is off: ", FormatBytes(folder_->max_bytes()),
            " hold too few blocks; see --cache-size"));
    return formatted;
  }
  formatted.blocks_file =
      FileDescriptor(fcntl(disk_->blocks_file(), F_DUPFD_CLOEXEC, 0));
  if (!formatted.blocks_file.valid())
    return absl::ErrnoToStatus(errno, "cannot share the disk tier");
  formatted.response.set_records(share);
  formatted.response.set_persistent(folder_->persistent());
  tenant->uses_disk = true;
  return formatted;
}

absl::StatusOr<v1::GrantResponse> Store::Grant(
    const v1::GrantRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(Tenant * tenant, Holder(request.lease()));
  return tenant->pool.Grant(request);
}

absl::StatusOr<v1::ReleaseResponse> Store::Release(
    const v1::ReleaseRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(Tenant * tenant, Holder(request.lease()));
  PSA_RETURN_IF_ERROR(tenant->pool.Release(request));
  return v1::ReleaseResponse();
}

absl::StatusOr<v1::ExchangeResponse> Store::Exchange(
    const v1::ExchangeRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(Tenant * tenant, DiskUser(request.lease()));
  v1::ExchangeResponse response;
  PSA_RETURN_IF_ERROR(TakeBack(request, *tenant));
  PSA_RETURN_IF_ERROR(HandOut(request, *tenant, response));
  return response;
}

absl::Status Store::TakeBack(const v1::ExchangeRequest& request,
                             Tenant& tenant) {
  for (const v1::SealedRecord& seal : request.seals()) {
    if (!tenant.records.contains(seal.record())) return NotHeld(seal.record());
    if (seal.checksums_size() != disk_->format().stripe_blocks)
      return absl::InvalidArgumentError(
          "a seal needs a checksum for each block");
    PSA_ASSIGN_OR_RETURN(const PrefixHash key, ToHash(seal.key()));
    disk_->Seal(seal.record(),
                {{key, seal.prompt(), seal.end_token()},
                 {seal.checksums().begin(), seal.checksums().end()}});
  }
  for (const RecordId record : request.discards()) {
    if (!tenant.records.contains(record)) return NotHeld(record);
    disk_->Forget(record);
  }
  for (const RecordId record : request.releases()) {
    const auto held = tenant.records.find(record);
    if (held == tenant.records.end()) return NotHeld(record);
    if (--held->second == 0) tenant.records.erase(held);
    disk_->Release(record);
  }
  return absl::OkStatus();
}

absl::Status Store::HandOut(const v1::ExchangeRequest& request, Tenant& tenant,
                            v1::ExchangeResponse& response) {
  for (const std::string& bytes : request.probes()) {
    PSA_ASSIGN_OR_RETURN(const PrefixHash key, ToHash(bytes));
    response.add_present(disk_->Has(key));
  }
  for (const std::string& bytes : request.acquires()) {
    PSA_ASSIGN_OR_RETURN(const PrefixHash key, ToHash(bytes));
    const std::optional<DiskCache::Found> found = disk_->Acquire(key);
    if (!found) break;
    ++tenant.records[found->record];
    v1::SealedRecord& sealed = *response.add_acquired();
    sealed.set_record(found->record);
    sealed.set_key(bytes);
    sealed.set_prompt(found->entry.name.prompt);
    sealed.set_end_token(found->entry.name.end_token);
    sealed.mutable_checksums()->Add(found->entry.checksums.begin(),
                                    found->entry.checksums.end());
  }
  for (uint32_t i = 0; i < request.grants(); ++i) {
    const absl::StatusOr<RecordId> record = disk_->Grant();
    if (!record.ok()) {
      response.set_shortage(std::string(record.status().message()));
      break;
    }
    ++tenant.records[*record];
    response.add_granted(*record);
  }
  return absl::OkStatus();
}

absl::StatusOr<v1::AdministerResponse> Store::Administer(
    const v1::AdministerRequest& request) {
  const MutexLock lock(mutex_);
  PSA_RETURN_IF_ERROR(DiskUser(request.lease()).status());
  v1::AdministerResponse response;
  *response.mutable_report() = disk_->Administer(request.command());
  return response;
}

v1::GetStatsResponse Store::Stats() const {
  const MutexLock lock(mutex_);
  v1::GetStatsResponse stats;
  for (const Tenant& tenant : tenants_) {
    tenant.pool.AddTo(stats);
    stats.set_pool_bytes(stats.pool_bytes() +
                         std::max(tenant.pool.bytes(), options_.pool_bytes));
  }
  if (disk_ != nullptr) {
    stats.set_disk_bytes(disk_->capacity() * disk_->format().record_bytes());
    stats.set_disk_used_bytes(disk_->used() * disk_->format().record_bytes());
  }
  return stats;
}

}  // namespace psa::kvstore
