#include "kvstore/client/local_link.h"

#include <fcntl.h>

#include "base/status_macros.h"
#include "kvstore/daemon/store.h"

namespace psa::kvstore {
namespace {

class LocalLink : public StoreLink {
 public:
  LocalLink(std::shared_ptr<Store> store, int pool)
      : store_(std::move(store)), pool_(pool) {}

  ~LocalLink() override {
    if (!lease_.secret.empty()) store_->EndLease(pool_);
  }

  absl::StatusOr<v1::FindCacheResponse> FindCache(
      v1::FindCacheRequest request) override {
    PSA_RETURN_IF_ERROR(TakeLease());
    return store_->FindCache(Signed(request));
  }

  absl::StatusOr<Opened> Open(v1::FormatRequest request) override {
    PSA_RETURN_IF_ERROR(TakeLease());
    PSA_ASSIGN_OR_RETURN(Store::Formatted formatted,
                         store_->Format(Signed(request)));
    return Opened{
        formatted.response,
        FileDescriptor(fcntl(lease_.memory, F_DUPFD_CLOEXEC, 0)),
        std::move(formatted.blocks_file),
        formatted.gpu_pool != nullptr ? formatted.gpu_pool->data() : nullptr};
  }

  absl::StatusOr<v1::GrantResponse> Grant(v1::GrantRequest request) override {
    return store_->Grant(Signed(request));
  }
  absl::Status Release(v1::ReleaseRequest request) override {
    return store_->Release(Signed(request)).status();
  }
  absl::StatusOr<v1::ExchangeResponse> Exchange(
      v1::ExchangeRequest request) override {
    return store_->Exchange(Signed(request));
  }
  absl::StatusOr<v1::AdministerResponse> Administer(
      v1::AdministerRequest request) override {
    return store_->Administer(Signed(request));
  }

 private:
  absl::Status TakeLease() {
    if (!lease_.secret.empty()) return absl::OkStatus();
    PSA_ASSIGN_OR_RETURN(lease_, store_->BeginLease(pool_));
    return absl::OkStatus();
  }

  template <typename Request>
  const Request& Signed(Request& request) const {
    request.set_lease(lease_.secret);
    return request;
  }

  std::shared_ptr<Store> store_;
  int pool_;
  Store::Lease lease_ = {};
};

}  // namespace

std::unique_ptr<StoreLink> NewLocalLink(std::shared_ptr<Store> store,
                                        int pool) {
  return std::make_unique<LocalLink>(std::move(store), pool);
}

absl::StatusOr<std::unique_ptr<StoreLink>> NewLocalLink(
    const StoreOptions& options) {
  PSA_ASSIGN_OR_RETURN(std::unique_ptr<Store> store, Store::Open(options));
  return NewLocalLink(std::move(store));
}

}  // namespace psa::kvstore
