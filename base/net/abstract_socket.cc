#include "base/net/abstract_socket.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"

namespace psa {
namespace {

// Makes a socket and calls `attach`, bind or connect, on it.
absl::StatusOr<FileDescriptor> OpenSocket(absl::string_view name, int type,
                                          int (*attach)(int, const sockaddr*,
                                                        socklen_t)) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (name.empty() || name.size() >= sizeof(address.sun_path)) {
    return absl::InvalidArgumentError(
        absl::StrCat("a socket's name must have 1 to ",
                     sizeof(address.sun_path) - 1, " bytes"));
  }
  // A leading zero byte makes the name abstract.
  name.copy(address.sun_path + 1, name.size());
  FileDescriptor fd(socket(AF_UNIX, type | SOCK_CLOEXEC, 0));
  if (!fd.valid() ||
      attach(fd.get(), reinterpret_cast<const sockaddr*>(&address),
             offsetof(sockaddr_un, sun_path) + 1 + name.size()) != 0) {
    const int error = errno;
    return absl::ErrnoToStatus(error, absl::StrCat("socket \"", name, "\""));
  }
  return fd;
}

absl::Status CheckSameUser(int connection) {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0)
    return absl::ErrnoToStatus(errno, "cannot identify a socket's peer");
  if (peer.uid == geteuid()) return absl::OkStatus();
  return absl::PermissionDeniedError(absl::StrCat(
      "a node's processes must run as one user, but the other is user ",
      peer.uid));
}

}  // namespace

absl::StatusOr<FileDescriptor> ListenOnAbstractSocket(absl::string_view name,
                                                      int type) {
  PSA_ASSIGN_OR_RETURN(FileDescriptor listener, OpenSocket(name, type, bind));
  if (listen(listener.get(), /*backlog=*/64) != 0)
    return absl::ErrnoToStatus(errno, "listen");
  return listener;
}

absl::StatusOr<FileDescriptor> AcceptOwnUser(int listener) {
  FileDescriptor connection(accept4(listener, nullptr, nullptr, SOCK_CLOEXEC));
  if (!connection.valid()) return absl::ErrnoToStatus(errno, "accept");
  PSA_RETURN_IF_ERROR(CheckSameUser(connection.get()));
  return connection;
}

absl::StatusOr<FileDescriptor> ConnectToAbstractSocket(absl::string_view name,
                                                       int type) {
  PSA_ASSIGN_OR_RETURN(FileDescriptor connection,
                       OpenSocket(name, type, connect));
  PSA_RETURN_IF_ERROR(CheckSameUser(connection.get()));
  return connection;
}

}  // namespace psa
