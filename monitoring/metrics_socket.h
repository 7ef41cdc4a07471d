// How one process's /metrics comes to show its siblings' too. A process listens
// on an abstract Unix socket, writes its metrics to whoever connects, and hangs
// up. Either end talks only to a process of its own user.

#ifndef PSA_MONITORING_METRICS_SOCKET_H_
#define PSA_MONITORING_METRICS_SOCKET_H_

#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"

namespace psa::monitoring {

class MetricsSocket {
 public:
  using TextSource = std::function<std::string()>;

  // Calls `text` for each reader, on a thread of its own, until it is
  // destroyed. With an empty `name` it does nothing, and the result is null.
  static absl::StatusOr<std::unique_ptr<MetricsSocket>> Open(
      const std::string& name, TextSource text);

  MetricsSocket(FileDescriptor listener, TextSource text);
  ~MetricsSocket();

 private:
  void Serve(const TextSource& text) const;

  FileDescriptor listener_;
  std::thread thread_;
};

// Merges `own`, a result of Metrics::Text, with what the `sockets` say. It
// waits for two seconds at most, and leaves out a process that is dead or slow.
std::string GatherMetrics(std::string own,
                          const std::vector<std::string>& sockets);

}  // namespace psa::monitoring

#endif  // PSA_MONITORING_METRICS_SOCKET_H_
