#include "kvstore/format/side_socket.h"

#include <sys/socket.h>

#include <cerrno>
#include <cstring>

#include "absl/strings/str_cat.h"
#include "base/net/abstract_socket.h"

namespace psa::kvstore {
namespace {

constexpr size_t kMostTextBytes = 512;

std::string SocketName(absl::string_view kvstore, int pool) {
  return absl::StrCat(kvstore, ".memory", pool > 0 ? absl::StrCat(pool) : "");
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

absl::StatusOr<FileDescriptor> ListenOnSideSocket(absl::string_view name,
                                                  int pool) {
  return ListenOnAbstractSocket(SocketName(name, pool), SOCK_SEQPACKET);
}

absl::StatusOr<FileDescriptor> ConnectToSideSocket(absl::string_view name,
                                                   int pool) {
  return ConnectToAbstractSocket(SocketName(name, pool), SOCK_SEQPACKET);
}

absl::Status SendHandover(int connection, absl::string_view text, int file) {
  std::string bytes(text.substr(0, kMostTextBytes));
  Envelope envelope(bytes);
  if (file >= 0) {
    cmsghdr* header = CMSG_FIRSTHDR(&envelope.message);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    header->cmsg_len = CMSG_LEN(sizeof(file));
    std::memcpy(CMSG_DATA(header), &file, sizeof(file));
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
    int file = -1;
    std::memcpy(&file, CMSG_DATA(header), sizeof(file));
    handover.file = FileDescriptor(file);
  }
  return handover;
}

}  // namespace psa::kvstore
