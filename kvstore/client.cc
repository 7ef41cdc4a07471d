#include "kvstore/client.h"

#include <chrono>
#include <optional>
#include <thread>

#include "absl/strings/str_cat.h"
#include "base/grpc_status.h"
#include "base/local_channel.h"
#include "base/mapping.h"
#include "base/status_macros.h"
#include "kvstore/side_socket.h"
#include "kvstore/slot_ranges.h"
#include "psa/v1/kvstore.grpc.pb.h"

namespace psa {
namespace {

constexpr std::chrono::seconds kPatience(10);
// Keeps a message of scattered slots under gRPC's limit of 4 MB.
constexpr size_t kMostSlotsInCall = 100'000;

using Stub = v1::KvStoreService::Stub;

class KvStoreClient : public SlotSource {
 public:
  explicit KvStoreClient(const std::string& socket_name)
      : socket_name_(socket_name),
        stub_(v1::KvStoreService::NewStub(
            NewLocalChannel("unix-abstract:" + socket_name))) {}

  absl::StatusOr<PoolMemory> Open(int64_t slot_bytes) override {
    PSA_ASSIGN_OR_RETURN(connection_, Connect());
    PSA_ASSIGN_OR_RETURN(const Handover handover,
                         ReceiveHandover(connection_.get()));
    if (!handover.memory.valid())
      return absl::FailedPreconditionError(handover.text);
    lease_ = handover.text;
    slot_bytes_ = slot_bytes;

    v1::FormatRequest request;
    request.set_slot_bytes(slot_bytes);
    PSA_ASSIGN_OR_RETURN(const v1::FormatResponse pool,
                         Call(&Stub::Format, request));
    PSA_ASSIGN_OR_RETURN(memory_, Mapping::Shared(handover.memory.get(),
                                                  pool.slots() * slot_bytes));
    return PoolMemory{memory_->data(), pool.slots()};
  }

  absl::StatusOr<std::vector<SlotId>> Grant(int64_t count) override {
    v1::GrantRequest request;
    request.set_count(count);
    PSA_ASSIGN_OR_RETURN(const v1::GrantResponse granted,
                         Call(&Stub::Grant, request));
    PSA_ASSIGN_OR_RETURN(std::vector<SlotId> slots,
                         FromRanges(granted.ranges(), count));
    if (!slots.empty())
      memory_->WillUse((slots.back() + int64_t{1}) * slot_bytes_);
    return slots;
  }

  absl::Status Release(std::span<const SlotId> slots) override {
    while (!slots.empty()) {
      const size_t count = std::min(slots.size(), kMostSlotsInCall);
      v1::ReleaseRequest request;
      *request.mutable_ranges() = ToRanges(slots.first(count));
      PSA_RETURN_IF_ERROR(Call(&Stub::Release, request).status());
      slots = slots.subspan(count);
    }
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<FileDescriptor> Connect() const {
    const auto deadline = std::chrono::steady_clock::now() + kPatience;
    while (true) {
      absl::StatusOr<FileDescriptor> connection =
          ConnectToSideSocket(socket_name_);
      if (!absl::IsUnavailable(connection.status()) ||
          std::chrono::steady_clock::now() > deadline) {
        return connection;
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
  }

  template <typename Request, typename Response>
  absl::StatusOr<Response> Call(
      grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&,
                                   Response*),
      Request& request) {
    request.set_lease(lease_);
    grpc::ClientContext context;
    context.set_wait_for_ready(true);
    context.set_deadline(std::chrono::system_clock::now() + kPatience);
    Response response;
    const absl::Status status =
        FromGrpc((*stub_.*method)(&context, request, &response));
    if (!status.ok())
      return absl::Status(status.code(),
                          absl::StrCat("kvstore: ", status.message()));
    return response;
  }

  std::string socket_name_;
  std::unique_ptr<Stub> stub_;
  FileDescriptor connection_;
  std::string lease_;
  int64_t slot_bytes_ = 0;
  std::optional<Mapping> memory_;
};

}  // namespace

std::unique_ptr<SlotSource> NewKvStoreClient(const std::string& socket_name) {
  return std::make_unique<KvStoreClient>(socket_name);
}

}  // namespace psa
