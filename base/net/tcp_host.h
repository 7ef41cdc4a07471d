#ifndef PSA_BASE_NET_TCP_HOST_H_
#define PSA_BASE_NET_TCP_HOST_H_

#include <string>
#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa {

// An address to listen on. It is resolved once, so that both APIs get the same.
class TcpHost {
 public:
  // `name` is an IPv4 or IPv6 address, or a name, for which IPv4 is preferred.
  static absl::StatusOr<TcpHost> Resolve(absl::string_view name);

  // In numbers.
  const std::string& address() const { return address_; }
  // HOST:PORT, with brackets where IPv6 needs them.
  std::string With(int port) const;
  bool is_loopback() const;

  // Tells why `port` cannot be listened on, which gRPC does not. `flag` is what
  // chooses another.
  absl::Status CheckFree(int port, absl::string_view flag) const;

 private:
  explicit TcpHost(std::string address) : address_(std::move(address)) {}

  std::string address_;
};

}  // namespace psa

#endif  // PSA_BASE_NET_TCP_HOST_H_
