#include "scheduler/client.h"

#include <mutex>
#include <optional>
#include <set>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/grpc_status.h"
#include "base/status_macros.h"
#include "grpcpp/create_channel.h"
#include "psa/v1/generation.grpc.pb.h"
#include "scheduler/api_key.h"

namespace psa {
namespace {

using Stub = v1::GenerationService::Stub;

std::unique_ptr<Stub> NewStub(const std::string& target) {
  grpc::ChannelArguments arguments;
  arguments.SetMaxReceiveMessageSize(-1);
  // An `http_proxy` meant for the web must not be handed prompts and keys.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return v1::GenerationService::NewStub(grpc::CreateCustomChannel(
      target, grpc::InsecureChannelCredentials(), arguments));
}

class GrpcClient final : public Client {
 public:
  GrpcClient(const std::string& target, std::string api_key)
      : target_(target), api_key_(std::move(api_key)), stub_(NewStub(target)) {}

  absl::StatusOr<v1::Summary> Generate(const v1::GenerateRequest& request,
                                       const OnEvent& on_event) override {
    grpc::ClientContext context;
    PSA_RETURN_IF_ERROR(Authorize(context));
    {
      const std::lock_guard lock(mutex_);
      streams_.insert(&context);
    }
    absl::StatusOr<v1::Summary> summary = Stream(context, request, on_event);
    const std::lock_guard lock(mutex_);
    streams_.erase(&context);
    return summary;
  }

  void CancelAll() override {
    const std::lock_guard lock(mutex_);
    for (grpc::ClientContext* context : streams_) context->TryCancel();
  }

  absl::StatusOr<v1::TokenizeResponse> Tokenize(
      const v1::TokenizeRequest& request) override {
    return Call(&Stub::Tokenize, request);
  }

  absl::StatusOr<v1::DetokenizeResponse> Detokenize(
      const v1::DetokenizeRequest& request) override {
    return Call(&Stub::Detokenize, request);
  }

  absl::StatusOr<v1::GetModelResponse> GetModel() override {
    return Call(&Stub::GetModel, v1::GetModelRequest());
  }

 private:
  absl::Status Authorize(grpc::ClientContext& context) const {
    PSA_RETURN_IF_ERROR(CheckApiKey(api_key_));
    if (!api_key_.empty()) {
      context.AddMetadata("authorization", "Bearer " + api_key_);
    }
    return absl::OkStatus();
  }

  absl::Status Explain(const grpc::Status& status) const {
    if (status.error_code() != grpc::UNAVAILABLE) return FromGrpc(status);
    return absl::UnavailableError(
        absl::StrCat("the gRPC server at ", target_,
                     " is unavailable: ", status.error_message()));
  }

  template <typename Request, typename Response>
  absl::StatusOr<Response> Call(
      grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&,
                                   Response*),
      const Request& request) {
    grpc::ClientContext context;
    PSA_RETURN_IF_ERROR(Authorize(context));
    Response response;
    const grpc::Status status = (*stub_.*method)(&context, request, &response);
    if (!status.ok()) return Explain(status);
    return response;
  }

  absl::StatusOr<v1::Summary> Stream(grpc::ClientContext& context,
                                     const v1::GenerateRequest& request,
                                     const OnEvent& on_event) {
    v1::GenerateStreamRequest wrapped;
    *wrapped.mutable_request() = request;
    const auto reader = stub_->GenerateStream(&context, wrapped);
    std::optional<v1::Summary> summary;
    bool stopped = false;
    for (v1::GenerateStreamResponse event; reader->Read(&event);) {
      if (event.has_summary()) {
        summary = event.summary();
      } else if (!stopped && !on_event(event)) {
        stopped = true;
        context.TryCancel();
      }
    }
    const grpc::Status status = reader->Finish();
    if (stopped) return absl::CancelledError("the reply was cancelled");
    if (!status.ok()) return Explain(status);
    if (!summary) return absl::DataLossError("the reply has no summary");
    return *std::move(summary);
  }

  const std::string target_;
  const std::string api_key_;
  const std::unique_ptr<Stub> stub_;
  std::mutex mutex_;
  std::set<grpc::ClientContext*> streams_;
};

}  // namespace

std::unique_ptr<Client> Client::Dial(const std::string& target,
                                     const std::string& api_key) {
  return std::make_unique<GrpcClient>(target, api_key);
}

}  // namespace psa
