// The socket on which a kvstore hands its memory to a worker, which gRPC cannot
// do. It has an abstract name, so it leaves no file behind. Such a name has no
// permissions, so each end checks that the other runs as the same user.

#ifndef PSA_KVSTORE_SIDE_SOCKET_H_
#define PSA_KVSTORE_SIDE_SOCKET_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/file_descriptor.h"

namespace psa {

// The one message of a connection: a lease with its memory, or without memory,
// the reason for a refusal.
struct Handover {
  std::string text;
  FileDescriptor memory;
};

// `name` is the kvstore's, as in --kvstore-socket.
absl::StatusOr<FileDescriptor> ListenOnSideSocket(absl::string_view name);
absl::StatusOr<FileDescriptor> AcceptOnSideSocket(int listener);
// Unavailable if nothing listens there.
absl::StatusOr<FileDescriptor> ConnectToSideSocket(absl::string_view name);

// `memory` is -1 for a refusal.
absl::Status SendHandover(int connection, absl::string_view text, int memory);
absl::StatusOr<Handover> ReceiveHandover(int connection);

}  // namespace psa

#endif  // PSA_KVSTORE_SIDE_SOCKET_H_
