#include "client/client.h"

#include <optional>
#include <set>
#include <utility>

#include "base/mutex.h"
#include "base/net/bearer.h"
#include "base/net/grpc_channel.h"
#include "base/status_macros.h"
#include "client/grpc_address.h"
#include "client/grpc_caller.h"
#include "grpcpp/channel.h"
#include "psa/v1/generation.grpc.pb.h"

namespace psa::client {
namespace {

using Stub = v1::GenerationService::Stub;

class GrpcClient final : public Client {
 public:
  GrpcClient(GrpcCaller caller, const std::shared_ptr<grpc::Channel>& channel)
      : caller_(std::move(caller)), stub_(channel) {}

  absl::StatusOr<v1::Summary> Generate(const v1::GenerateRequest& request,
                                       const OnEvent& on_event) override {
    grpc::ClientContext context;
    caller_.Authorize(context);
    {
      const MutexLock lock(mutex_);
      streams_.insert(&context);
    }
    absl::StatusOr<v1::Summary> summary = Stream(context, request, on_event);
    const MutexLock lock(mutex_);
    streams_.erase(&context);
    return summary;
  }

  void CancelAll() override {
    const MutexLock lock(mutex_);
    for (grpc::ClientContext* context : streams_) context->TryCancel();
  }

  absl::StatusOr<v1::TokenizeResponse> Tokenize(
      const v1::TokenizeRequest& request) override {
    return caller_.Call(stub_, &Stub::Tokenize, request);
  }

  absl::StatusOr<v1::DetokenizeResponse> Detokenize(
      const v1::DetokenizeRequest& request) override {
    return caller_.Call(stub_, &Stub::Detokenize, request);
  }

  absl::StatusOr<v1::GetModelResponse> GetModel() override {
    return caller_.Call(stub_, &Stub::GetModel, v1::GetModelRequest());
  }

 private:
  absl::StatusOr<v1::Summary> Stream(grpc::ClientContext& context,
                                     const v1::GenerateRequest& request,
                                     const OnEvent& on_event) {
    v1::GenerateStreamRequest wrapped;
    *wrapped.mutable_request() = request;
    const auto reader = stub_.GenerateStream(&context, wrapped);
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
    if (!status.ok()) return caller_.Explain(status);
    if (!summary) return absl::DataLossError("the reply has no summary");
    return *std::move(summary);
  }

  const GrpcCaller caller_;
  Stub stub_;
  Mutex mutex_;
  std::set<grpc::ClientContext*> streams_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

absl::StatusOr<std::unique_ptr<Client>> Client::Dial(const std::string& server,
                                                     const std::string& api_key,
                                                     ClientTls tls) {
  PSA_RETURN_IF_ERROR(CheckBearerToken(kApiKey, api_key));
  PSA_ASSIGN_OR_RETURN(const std::string target, FindGrpcAddress(server, tls));
  PSA_ASSIGN_OR_RETURN(const auto channel, NewClientChannel(target, tls));
  return std::make_unique<GrpcClient>(GrpcCaller(target, api_key), channel);
}

}  // namespace psa::client
