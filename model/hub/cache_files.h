// Writing the large files of a cache that several processes share.

#ifndef PSA_MODEL_HUB_CACHE_FILES_H_
#define PSA_MODEL_HUB_CACHE_FILES_H_

#include <cstdint>
#include <filesystem>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/file_descriptor.h"

namespace psa::model {

// Says "cannot VERB PATH", and why by errno. It is never Unavailable, which a
// download would try again.
absl::Status FileError(absl::string_view verb,
                       const std::filesystem::path& path);

// Creates the file and its folders if they are missing.
absl::StatusOr<FileDescriptor> OpenToAppend(const std::filesystem::path& path);

// `path` is for the error.
absl::Status Append(const FileDescriptor& file,
                    const std::filesystem::path& path, absl::string_view bytes);

// Fails if the disk has no room for `bytes` more in the file `path`. The error
// names `variable` as the way to choose another place.
absl::Status CheckRoom(const std::filesystem::path& path, int64_t bytes,
                       absl::string_view variable);

// The lock is held until the result closes. If another process has it, this
// logs that the process is `doing` something, and waits. Where the file system
// has no locks, as some network mounts do, this warns and goes on without one.
absl::StatusOr<FileDescriptor> TakeLock(const std::filesystem::path& path,
                                        absl::string_view doing);

}  // namespace psa::model

#endif  // PSA_MODEL_HUB_CACHE_FILES_H_
