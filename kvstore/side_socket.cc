#include "kvstore/side_socket.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <cerrno>
#include <cstring>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"

namespace psa {
namespace {

constexpr size_t kMostTextBytes = 512;

// Makes a socket and calls `attach`, bind or connect, on it.
absl::StatusOr<FileDescriptor> OpenSocket(absl::string_view name,
                                          int (*attach)(int, const sockaddr*,
                                                        socklen_t)) {
  const std::string path = absl::StrCat(name, ".memory");
  sockaddr_un address{.sun_family = AF_UNIX};
  if (name.empty() || path.size() >= sizeof(address.sun_path)) {
    return absl::InvalidArgumentError(
        "a kvstore's socket name must have 1 to 100 bytes");
  }
  // A leading zero byte makes the name abstract.
  path.copy(address.sun_path + 1, path.size());
  FileDescriptor fd(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0));
  if (!fd.valid() ||
      attach(fd.get(), reinterpret_cast<const sockaddr*>(&address),
             offsetof(sockaddr_un, sun_path) + 1 + path.size()) != 0) {
    const int error = errno;
    return absl::ErrnoToStatus(error,
                               absl::StrCat("kvstore socket \"", name, "\""));
  }
  return fd;
}

absl::Status CheckSameUser(int connection) {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) {
    return absl::ErrnoToStatus(errno, "cannot identify the side socket's peer");
  }
  if (peer.uid != geteuid()) {
    return absl::PermissionDeniedError(absl::StrCat(
        "a kvstore and its worker must run as one user, but the other is user ",
        peer.uid));
  }
  return absl::OkStatus();
}

// A message with room for one descriptor.
struct Envelope {
  explicit Envelope(std::string& text) : part{text.data(), text.size()} {}
  Envelope(const Envelope&) = delete;

  iovec part;
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  msghdr message{.msg_iov = &part,
                 .msg_iovlen = 1,
                 .msg_control = control,
                 .msg_controllen = sizeof(control)};
};

}  // namespace

absl::StatusOr<FileDescriptor> ListenOnSideSocket(absl::string_view name) {
  PSA_ASSIGN_OR_RETURN(FileDescriptor listener, OpenSocket(name, bind));
  if (listen(listener.get(), /*backlog=*/8) != 0)
    return absl::ErrnoToStatus(errno, "listen");
  return listener;
}

absl::StatusOr<FileDescriptor> AcceptOnSideSocket(int listener) {
  FileDescriptor connection(accept4(listener, nullptr, nullptr, SOCK_CLOEXEC));
  if (!connection.valid()) return absl::ErrnoToStatus(errno, "accept");
  PSA_RETURN_IF_ERROR(CheckSameUser(connection.get()));
  return connection;
}

absl::StatusOr<FileDescriptor> ConnectToSideSocket(absl::string_view name) {
  PSA_ASSIGN_OR_RETURN(FileDescriptor connection, OpenSocket(name, connect));
  PSA_RETURN_IF_ERROR(CheckSameUser(connection.get()));
  return connection;
}

absl::Status SendHandover(int connection, absl::string_view text, int memory) {
  std::string bytes(text.substr(0, kMostTextBytes));
  Envelope envelope(bytes);
  if (memory >= 0) {
    cmsghdr* header = CMSG_FIRSTHDR(&envelope.message);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    header->cmsg_len = CMSG_LEN(sizeof(memory));
    std::memcpy(CMSG_DATA(header), &memory, sizeof(memory));
  } else {
    envelope.message.msg_controllen = 0;
  }
  if (sendmsg(connection, &envelope.message, MSG_NOSIGNAL) < 0) {
    return absl::ErrnoToStatus(errno, "cannot hand over the pool");
  }
  return absl::OkStatus();
}

absl::StatusOr<Handover> ReceiveHandover(int connection) {
  Handover handover{std::string(kMostTextBytes, '\0')};
  Envelope envelope(handover.text);
  const ssize_t size = TEMP_FAILURE_RETRY(
      recvmsg(connection, &envelope.message, MSG_CMSG_CLOEXEC));
  if (size <= 0)
    return absl::UnavailableError("the kvstore closed its side socket");
  handover.text.resize(size);
  const cmsghdr* header = CMSG_FIRSTHDR(&envelope.message);
  if (header != nullptr && header->cmsg_type == SCM_RIGHTS) {
    int memory = -1;
    std::memcpy(&memory, CMSG_DATA(header), sizeof(memory));
    handover.memory = FileDescriptor(memory);
  }
  return handover;
}

}  // namespace psa
