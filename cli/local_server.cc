#include "cli/local_server.h"

#include <poll.h>

#include <iostream>
#include <optional>
#include <vector>

#include "base/secret.h"
#include "base/status_macros.h"
#include "cli/child_process.h"
#include "cli/kvstore_command.h"
#include "cli/stop_signals.h"
#include "cli/worker_command.h"
#include "model/model.h"

namespace psa {
namespace {

class Supervisor : public LocalServer {
 public:
  // All at once, so that none has time to complain that another is gone.
  ~Supervisor() override {
    for (const auto& child : children_) child->AskToStop();
  }

  absl::Status Start(Environment settings, Reach reach) {
    // Abstract sockets leave no file behind. Any user can list them, so each
    // listener also has its own check.
    const std::string name = "psa-" + NewSecret();
    settings["PSA_SCHEDULER"] = settings["PSA_WORKER_LISTEN"] =
        "unix-abstract:" + name + "-workers";
    settings["PSA_WORKER_SECRET"] = NewSecret();
    settings.try_emplace("PSA_KVSTORE_SOCKET", name + "-kvstore");
    if (reach == Reach::kPrivate) {
      settings["PSA_PRIVATE_LISTEN"] = address_ =
          "unix-abstract:" + name + "-api";
      settings["PSA_API_KEY"] = api_key_ = NewSecret();
      settings["PSA_QUIET"] = "true";
    }
    PSA_ASSIGN_OR_RETURN(Pipe ready, Pipe::Create());
    settings["PSA_READY_FD"] = std::to_string(ready.write_end.get());
    PSA_RETURN_IF_ERROR(AddChild("scheduler", settings, ready.write_end.get()));
    PSA_RETURN_IF_ERROR(AddChild("worker", settings, -1));
    PSA_RETURN_IF_ERROR(AddChild("kvstore", settings, -1));

    // This process keeps its write end, so the pipe stirs only for a line.
    PSA_RETURN_IF_ERROR(WaitFor(ready.read_end.get()));
    if (reach == Reach::kPrivate) return absl::OkStatus();
    std::string line(1024, '\0');
    line.resize(std::max<ssize_t>(
        0, read(ready.read_end.get(), line.data(), line.size())));
    stop_.emplace();
    std::cerr << "ready: " + line;
    return absl::OkStatus();
  }

  const std::string& address() const override { return address_; }
  const std::string& api_key() const override { return api_key_; }

  absl::Status Wait() override {
    if (!stop_) stop_.emplace();
    return WaitFor(stop_->fd());
  }

 private:
  absl::Status AddChild(const std::string& command, const Environment& settings,
                        int passed_fd) {
    PSA_ASSIGN_OR_RETURN(auto child,
                         ChildProcess::Start(command, settings, passed_fd));
    children_.push_back(std::move(child));
    return absl::OkStatus();
  }

  // Returns when `fd` can be read, or with an error when a child ends first.
  absl::Status WaitFor(int fd) {
    std::vector<pollfd> events = {{fd, POLLIN}};
    for (const auto& child : children_)
      events.push_back({child->lifeline(), POLLIN});
    TEMP_FAILURE_RETRY(poll(events.data(), events.size(), /*timeout=*/-1));
    for (size_t i = 0; events[0].revents == 0 && i < children_.size(); ++i) {
      if (events[i + 1].revents != 0)
        return absl::AbortedError(children_[i]->Reap());
    }
    return absl::OkStatus();
  }

  std::string address_;
  std::string api_key_;
  std::optional<StopSignals> stop_;
  std::vector<std::unique_ptr<ChildProcess>> children_;
};

}  // namespace

void LocalServer::AddFlags(Command& command) {
  AddWorkerFlags(command);
  AddKvStoreFlags(command);
}

absl::StatusOr<std::unique_ptr<LocalServer>> LocalServer::Start(
    const Command& command, Reach reach) {
  Environment settings = command.GivenFlags();
  // Opened here first, so that a bad file is reported once and not by each
  // child.
  if (settings["PSA_MODEL"].empty())
    return absl::InvalidArgumentError("--model is required");
  PSA_RETURN_IF_ERROR(Model::Open(settings["PSA_MODEL"]).status());
  auto supervisor = std::make_unique<Supervisor>();
  PSA_RETURN_IF_ERROR(supervisor->Start(std::move(settings), reach));
  return supervisor;
}

}  // namespace psa
