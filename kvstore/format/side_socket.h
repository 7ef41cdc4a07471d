// The socket on which a kvstore hands its memory to a worker, which gRPC cannot
// do. Only the same user gets through; see base/net/abstract_socket.h.

#ifndef PSA_KVSTORE_FORMAT_SIDE_SOCKET_H_
#define PSA_KVSTORE_FORMAT_SIDE_SOCKET_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/file_descriptor.h"

namespace psa::kvstore {

// A connection's first message is a lease with its memory or, without a file,
// the reason for a refusal. A second may bring the disk tier's file.
struct Handover {
  std::string text;
  FileDescriptor file;
};

// `name` is the kvstore's, as in --kvstore-socket. Each pool has a socket.
absl::StatusOr<FileDescriptor> ListenOnSideSocket(absl::string_view name,
                                                  int pool);
// Unavailable if nothing listens there.
absl::StatusOr<FileDescriptor> ConnectToSideSocket(absl::string_view name,
                                                   int pool);

// `file` is -1 for a refusal.
absl::Status SendHandover(int connection, absl::string_view text, int file);
absl::StatusOr<Handover> ReceiveHandover(int connection);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_FORMAT_SIDE_SOCKET_H_
