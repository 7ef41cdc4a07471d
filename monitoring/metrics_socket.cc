#include "monitoring/metrics_socket.h"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <chrono>
#include <optional>
#include <utility>

#include "base/net/abstract_socket.h"
#include "base/status_macros.h"
#include "monitoring/metrics.h"

namespace psa::monitoring {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::seconds kTimeout{2};
constexpr size_t kMaxTextBytes = 1 << 20;

bool Await(int fd, int16_t event, Clock::time_point deadline) {
  const auto left =
      std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
  pollfd watch{fd, event};
  return TEMP_FAILURE_RETRY(
             poll(&watch, 1, std::max(0, static_cast<int>(left.count())))) > 0;
}

// A zero byte ends the text, so that a reader can tell that it has it all.
void Send(int connection, const std::string& text) {
  const Clock::time_point deadline = Clock::now() + kTimeout;
  absl::string_view rest(text.c_str(), text.size() + 1);
  while (!rest.empty() && Await(connection, POLLOUT, deadline)) {
    const ssize_t sent =
        send(connection, rest.data(), rest.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0) return;
    rest.remove_prefix(sent);
  }
}

std::optional<std::string> Receive(int connection, Clock::time_point deadline) {
  std::string text;
  while (text.size() < kMaxTextBytes && Await(connection, POLLIN, deadline)) {
    char buffer[16384];
    const ssize_t size = read(connection, buffer, sizeof(buffer));
    if (size <= 0) break;
    text.append(buffer, size);
    if (text.back() == '\0') {
      text.pop_back();
      return text;
    }
  }
  return std::nullopt;
}

}  // namespace

absl::StatusOr<std::unique_ptr<MetricsSocket>> MetricsSocket::Open(
    const std::string& name, TextSource text) {
  if (name.empty()) return nullptr;
  PSA_ASSIGN_OR_RETURN(
      FileDescriptor listener,
      ListenOnAbstractSocket(name, SOCK_STREAM | SOCK_NONBLOCK));
  return std::make_unique<MetricsSocket>(std::move(listener), std::move(text));
}

MetricsSocket::MetricsSocket(FileDescriptor listener, TextSource text)
    : listener_(std::move(listener)),
      thread_([this, text = std::move(text)] { Serve(text); }) {}

MetricsSocket::~MetricsSocket() {
  shutdown(listener_.get(), SHUT_RDWR);
  thread_.join();
}

void MetricsSocket::Serve(const TextSource& text) const {
  pollfd watch{listener_.get(), POLLIN};
  while (TEMP_FAILURE_RETRY(poll(&watch, 1, /*timeout=*/-1)) > 0 &&
         (watch.revents & POLLHUP) == 0) {
    const absl::StatusOr<FileDescriptor> reader = AcceptOwnUser(watch.fd);
    if (reader.ok()) {
      Send(reader->get(), text());
    } else if (absl::IsResourceExhausted(reader.status())) {
      // The connection stays queued until a descriptor is free.
      std::this_thread::sleep_for(std::chrono::milliseconds(100));
    }
  }
}

std::string GatherMetrics(std::string own,
                          const std::vector<std::string>& sockets) {
  // All are asked before any is read, so that a slow one delays no other.
  std::vector<FileDescriptor> connections;
  for (const std::string& name : sockets) {
    auto connection =
        ConnectToAbstractSocket(name, SOCK_STREAM | SOCK_NONBLOCK);
    if (connection.ok()) connections.push_back(*std::move(connection));
  }
  const Clock::time_point deadline = Clock::now() + kTimeout;
  std::vector<std::string> texts = {std::move(own)};
  for (const FileDescriptor& connection : connections) {
    if (auto text = Receive(connection.get(), deadline))
      texts.push_back(*std::move(text));
  }
  return MergeMetrics(texts);
}

}  // namespace psa::monitoring
