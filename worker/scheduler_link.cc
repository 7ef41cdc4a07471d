#include "worker/scheduler_link.h"

#include "base/grpc_status.h"
#include "base/local_channel.h"
#include "psa/v1/worker.grpc.pb.h"

namespace psa {

absl::Status RunPlansFrom(const std::string& target,
                          const v1::WorkerHello& hello, PlanRunner& runner) {
  const auto stub = v1::WorkerService::NewStub(NewLocalChannel(target));
  grpc::ClientContext context;
  context.set_wait_for_ready(true);
  const auto stream = stub->Join(&context);

  // The scheduler keeps a plan ahead, so the next one is waiting in the socket
  // when a step ends, and needs no thread to receive it.
  v1::JoinRequest request;
  *request.mutable_hello() = hello;
  v1::JoinResponse response;
  while (stream->Write(request) && stream->Read(&response)) {
    absl::StatusOr<v1::StepResult> result = runner.Run(response.plan());
    if (!result.ok()) {
      context.TryCancel();
      stream->Finish();
      return result.status();
    }
    *request.mutable_result() = *std::move(result);
  }
  // Finish waits until every message has been read.
  while (stream->Read(&response)) {
  }
  return FromGrpc(stream->Finish());
}

}  // namespace psa
