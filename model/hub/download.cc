#include "model/hub/download.h"

#include <openssl/evp.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <memory>
#include <system_error>
#include <thread>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "model/hub/cache_files.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

// The blob while it grows, and its hash so far.
class PartialBlob {
 public:
  explicit PartialBlob(const Download& download)
      : download_(download), path_(download.blob.string() + ".incomplete") {}

  int64_t size() const { return size_; }

  // Takes in what is there already.
  absl::Status Open() {
    const HubFile& file = download_.file;
    PSA_ASSIGN_OR_RETURN(file_, OpenToAppend(path_));
    const bool from_git = file.oid.size() == kGitHashDigits;
    EVP_DigestInit_ex(hash_.get(), from_git ? EVP_sha1() : EVP_sha256(),
                      nullptr);
    const std::string header = absl::StrCat("blob ", file.size);
    if (from_git)
      EVP_DigestUpdate(hash_.get(), header.c_str(), header.size() + 1);

    for (std::string piece(1 << 20, '\0');;) {
      const ssize_t count =
          pread(file_.get(), piece.data(), piece.size(), size_);
      if (count < 0) return FileError("read", path_);
      if (count == 0) return CheckRoom(path_, file.size - size_, "HF_HOME");
      PSA_RETURN_IF_ERROR(Count(absl::string_view(piece).substr(0, count)));
    }
  }

  absl::Status Append(absl::string_view bytes) {
    PSA_RETURN_IF_ERROR(model::Append(file_, path_, bytes));
    return Count(bytes);
  }

  absl::Status Finish() {
    std::string digest(download_.file.oid.size() / 2, '\0');
    EVP_DigestFinal_ex(
        hash_.get(), reinterpret_cast<unsigned char*>(digest.data()), nullptr);
    if (absl::BytesToHexString(digest) != download_.file.oid)
      return Discard(absl::DataLossError("its checksum is wrong"));
    if (fsync(file_.get()) != 0 ||
        rename(path_.c_str(), download_.blob.c_str()) != 0)
      return FileError("write", download_.blob);
    return absl::OkStatus();
  }

 private:
  absl::Status Count(absl::string_view bytes) {
    const int64_t whole = download_.file.size, before = size_;
    size_ += std::ssize(bytes);
    if (size_ > whole)
      return Discard(absl::DataLossError("it is longer than the hub said"));
    EVP_DigestUpdate(hash_.get(), bytes.data(), bytes.size());
    download_.on_progress(size_);

    const int64_t checked = std::min(whole, kFileStartBytes);
    if (!download_.check_start || before >= checked || size_ < checked)
      return absl::OkStatus();
    std::string start(checked, '\0');
    if (pread(file_.get(), start.data(), checked, 0) != checked)
      return FileError("read", path_);
    const absl::Status status = download_.check_start(start);
    return status.ok() ? status : Discard(status);
  }

  absl::Status Discard(absl::Status cause) const {
    unlink(path_.c_str());
    return cause;
  }

  const Download& download_;
  const fs::path path_;
  const std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> hash_{
      EVP_MD_CTX_new(), EVP_MD_CTX_free};
  FileDescriptor file_;
  int64_t size_ = 0;
};

absl::Status Complete(HubHttp& http, const Download& download) {
  // In a row, and without a new byte.
  constexpr int kMostFailures = 4;
  PartialBlob blob(download);
  PSA_RETURN_IF_ERROR(blob.Open());
  for (int failures = 0; blob.size() < download.file.size;) {
    const int64_t before = blob.size();
    absl::Status status =
        http.GetFile(download.url_path, before,
                     std::bind_front(&PartialBlob::Append, &blob));
    if (status.ok()) status = absl::UnavailableError("it ended early");
    if (!absl::IsUnavailable(status)) return status;
    failures = blob.size() > before ? 0 : failures + 1;
    if (failures == kMostFailures)
      return absl::UnavailableError(absl::StrCat(status.message(),
                                                 "; the next try goes on from ",
                                                 FormatBytes(before)));
    std::this_thread::sleep_for(std::max<std::chrono::milliseconds>(
        std::chrono::milliseconds(500) * failures * failures,
        http.RetryAfter()));
  }
  return blob.Finish();
}

}  // namespace

absl::Status DownloadBlob(HubHttp& http, const Download& download) {
  PSA_ASSIGN_OR_RETURN(
      const FileDescriptor lock,
      TakeLock(download.lock, "fetching " + download.file.path));
  std::error_code missing;
  if (static_cast<int64_t>(fs::file_size(download.blob, missing)) ==
      download.file.size)
    return absl::OkStatus();
  const absl::Status status = Complete(http, download);
  // What was resumed may have been the damaged part, and is gone now.
  return absl::IsDataLoss(status) ? Complete(http, download) : status;
}

}  // namespace psa::model
