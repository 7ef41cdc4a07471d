#ifndef PSA_CLI_FLAGS_TLS_FLAGS_H_
#define PSA_CLI_FLAGS_TLS_FLAGS_H_

#include "base/net/tls.h"
#include "cli/flags/command.h"

namespace psa::cli {

inline void AddTlsFlags(Command& command, ServerTls& tls) {
  command.AddPathFlag("tls-cert", &tls.cert_path,
                      "A PEM certificate chain, for TLS on every TCP port");
  command.AddPathFlag("tls-key", &tls.key_path, "The certificate's PEM key");
}

inline void AddTlsFlags(Command& command, ClientTls& tls) {
  command.AddFlag("tls", &tls.requested,
                  "Connect with TLS, trusting the system's authorities");
  command.AddPathFlag("tls-ca", &tls.ca_path,
                      "Connect with TLS, trusting this PEM file's authorities");
  command.AddFlag("tls-server-name", &tls.server_name,
                  "The name in the server's certificate, if not its host");
}

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_TLS_FLAGS_H_
