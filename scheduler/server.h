#ifndef PSA_SCHEDULER_SERVER_H_
#define PSA_SCHEDULER_SERVER_H_

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/time/civil_time.h"
#include "base/net/tls.h"
#include "model/config.h"
#include "model/rope_overrides.h"
#include "scheduler/core/dispatch_options.h"

namespace psa::scheduler {

struct SchedulerServerOptions {
  std::string model_path;
  model::RopeOverrides rope;
  // Whether the sampling settings in the model's files are not the defaults.
  bool ignore_model_sampling = false;
  // The operator's own defaults, which come before the model's.
  model::SamplingDefaults sampling;
  std::optional<int> max_tokens;
  // A file of Jinja that replaces the model's chat template, or empty.
  std::string chat_template_path;
  // What the template is told in place of today's date.
  std::optional<absl::CivilDay> chat_date;
  // What clients call the model; empty for the name of its file.
  std::string model_name;

  std::string host = "127.0.0.1";
  // 0 for any free port.
  int http_port = 8000;
  int grpc_port = 50051;
  // If set, the gRPC API listens at this address, and no TCP port is opened.
  std::string private_target;
  // Empty for none.
  std::string api_key;
  // Empty to take admin calls only from this user, on this machine.
  std::string admin_secret;
  // For every TCP listener.
  ServerTls tls;
  // Other processes whose metrics /metrics shows; see MetricsSocket.
  std::vector<std::string> metrics_sockets;
  // Whose pages may call the HTTP API; see WithCors.
  std::vector<std::string> allowed_origins;
  bool no_page = false;
  // Where a chat completion has its thoughts: llama.cpp's key, and vLLM's.
  std::vector<std::string> reasoning_keys = {"reasoning_content", "reasoning"};

  std::string worker_target;
  std::string worker_secret;

  DispatchOptions dispatch;

  // Called when it is first healthy, and then each second unless it is stuck,
  // with where clients can connect: `grpc=HOST:PORT http=HOST:PORT`. Calls do
  // not overlap.
  std::function<void(const std::string& addresses)> on_heartbeat;
};

// The scheduler process: the public APIs and the listener for workers.
// Destroying it fails the requests that remain, as Unavailable.
class SchedulerServer {
 public:
  static absl::StatusOr<std::unique_ptr<SchedulerServer>> Start(
      const SchedulerServerOptions& options);

  virtual ~SchedulerServer() = default;

  // Fails health checks and new requests from now on. The others go on.
  virtual void StopAccepting() = 0;
  // Whether every accepted request has been answered.
  virtual bool idle() const = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_SERVER_H_
