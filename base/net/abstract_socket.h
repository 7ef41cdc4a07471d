// Unix sockets with abstract names, which leave no file behind. Such a name has
// no permissions, so each end checks that the other runs as the same user.

#ifndef PSA_BASE_NET_ABSTRACT_SOCKET_H_
#define PSA_BASE_NET_ABSTRACT_SOCKET_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/file_descriptor.h"

namespace psa {

// `type` is as for socket(2). All descriptors close on exec.
absl::StatusOr<FileDescriptor> ListenOnAbstractSocket(absl::string_view name,
                                                      int type);
// PermissionDenied for another user's connection.
absl::StatusOr<FileDescriptor> AcceptOwnUser(int listener);
// Unavailable if nothing listens there.
absl::StatusOr<FileDescriptor> ConnectToAbstractSocket(absl::string_view name,
                                                       int type);

}  // namespace psa

#endif  // PSA_BASE_NET_ABSTRACT_SOCKET_H_
