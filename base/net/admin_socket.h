// How `psa admin` finds a local server without a file or a secret. The server
// listens on an abstract Unix socket whose name tells its user and its gRPC
// address, and the kernel lists such names.

#ifndef PSA_BASE_NET_ADMIN_SOCKET_H_
#define PSA_BASE_NET_ADMIN_SOCKET_H_

#include <sys/types.h>

#include <string>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa {

// A name for this user's server whose gRPC API is at `address`, a numeric
// HOST:PORT. Nobody can guess it, and so take it first.
std::string NewAdminSocketName(absl::string_view address);

struct AdminSocket {
  std::string name;
  // The server's gRPC address.
  std::string address;
};

// The sockets of `user` in `listing`, which is what /proc/net/unix holds.
// Anyone can make a socket of such a name, so whoever connects must check its
// owner.
std::vector<AdminSocket> ParseAdminSockets(absl::string_view listing,
                                           uid_t user);

// This user's, on this machine.
std::vector<AdminSocket> ListAdminSockets();

// Whether a client that dials `target` reaches the server on this machine that
// listens at `address`.
bool Reaches(absl::string_view target, absl::string_view address);

}  // namespace psa

#endif  // PSA_BASE_NET_ADMIN_SOCKET_H_
