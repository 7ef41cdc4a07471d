#ifndef PSA_MODEL_MAPPED_FILE_H_
#define PSA_MODEL_MAPPED_FILE_H_

#include <sys/stat.h>

#include <cstddef>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/file_descriptor.h"

namespace psa::model {

// One of a model's files, mapped read-only.
class MappedFile {
 public:
  static absl::StatusOr<std::unique_ptr<MappedFile>> Open(
      const std::string& path);

  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;
  ~MappedFile();

  const std::string& path() const { return path_; }
  absl::string_view bytes() const { return bytes_; }
  bool Holds(absl::string_view part) const;

  // Fails if the file has been written to since it was opened, or if its path
  // now leads to another. A file that is only deleted is as it was.
  absl::Status CheckUnchanged() const;

  // Copies what the file now has at `part`, which it must hold. Unlike reading
  // the mapping, this is safe when the file has shrunk.
  absl::Status Read(absl::string_view part, std::byte* to) const;

  // Drops the pages of `part`, and some before it, from this process; they come
  // back when they are next read. Does nothing if `part` is not in this file.
  void ReleasePages(absl::string_view part) const;

 private:
  MappedFile() = default;

  std::string path_;
  FileDescriptor file_;
  struct stat opened_as_ = {};
  absl::string_view bytes_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_MAPPED_FILE_H_
