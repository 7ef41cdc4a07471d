// TLS settings, which HTTP and gRPC share.

#ifndef PSA_BASE_NET_TLS_H_
#define PSA_BASE_NET_TLS_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa {

// What a listener proves itself with: PEM files, or none for plain TCP.
struct ServerTls {
  // The certificate, then any intermediate ones.
  std::string cert_path;
  std::string key_path;

  bool enabled() const { return !cert_path.empty() || !key_path.empty(); }
};

// How a client checks its server. Setting any field turns TLS on.
struct ClientTls {
  bool requested = false;
  // A PEM file of the authorities to trust, in place of the system's.
  std::string ca_path;
  // The name that the certificate must have, in place of the address's host.
  std::string server_name;

  bool enabled() const {
    return requested || !ca_path.empty() || !server_name.empty();
  }
};

// The contents of a ServerTls's files.
struct TlsIdentity {
  std::string cert;
  std::string key;
};

// These check what they read, since gRPC would fail later and name no cause.
absl::StatusOr<TlsIdentity> ReadTlsIdentity(const ServerTls& tls);
absl::StatusOr<std::string> ReadCertificates(const std::string& path);

// Whether a gRPC address is a Unix socket, which never has TLS.
bool IsUnixTarget(absl::string_view target);

}  // namespace psa

#endif  // PSA_BASE_NET_TLS_H_
