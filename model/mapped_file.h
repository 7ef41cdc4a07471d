#ifndef PSA_MODEL_MAPPED_FILE_H_
#define PSA_MODEL_MAPPED_FILE_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa {

// One of a model's files, mapped read-only.
class MappedFile {
 public:
  static absl::StatusOr<std::unique_ptr<MappedFile>> Open(
      const std::string& path);

  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;
  ~MappedFile();

  absl::string_view bytes() const { return bytes_; }

  // Drops the whole pages of `part` from this process; they come back when
  // they are next read. Does nothing if `part` is not in this file.
  void ReleasePages(absl::string_view part) const;

 private:
  explicit MappedFile(absl::string_view bytes) : bytes_(bytes) {}

  absl::string_view bytes_;
};

}  // namespace psa

#endif  // PSA_MODEL_MAPPED_FILE_H_
