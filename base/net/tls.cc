#include "base/net/tls.h"

#include <openssl/err.h>
#include <openssl/pem.h>

#include <memory>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/text_file.h"

namespace psa {
namespace {

// The first object of its kind in `pem`, or null.
template <typename T>
std::unique_ptr<T, void (*)(T*)> Parse(const std::string& pem,
                                       T* (*read)(BIO*, T**, pem_password_cb*,
                                                  void*),
                                       void (*release)(T*)) {
  const std::unique_ptr<BIO, int (*)(BIO*)> source(
      BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free);
  // Without this, OpenSSL would ask the terminal for a password.
  const auto no_password = [](char*, int, int, void*) { return -1; };
  T* const object = read(source.get(), nullptr, no_password, nullptr);
  ERR_clear_error();
  return {object, release};
}

}  // namespace

absl::StatusOr<std::string> ReadCertificates(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(std::string pem, ReadTextFile(path));
  if (Parse(pem, PEM_read_bio_X509, X509_free)) return pem;
  return absl::InvalidArgumentError(path + " holds no PEM certificate");
}

absl::StatusOr<TlsIdentity> ReadTlsIdentity(const ServerTls& tls) {
  if (tls.cert_path.empty() || tls.key_path.empty()) {
    return absl::InvalidArgumentError("--tls-cert and --tls-key go together");
  }
  TlsIdentity identity;
  PSA_ASSIGN_OR_RETURN(identity.cert, ReadCertificates(tls.cert_path));
  PSA_ASSIGN_OR_RETURN(identity.key, ReadTextFile(tls.key_path));
  const auto key = Parse(identity.key, PEM_read_bio_PrivateKey, EVP_PKEY_free);
  if (!key) {
    return absl::InvalidArgumentError(
        tls.key_path + " holds no PEM private key, or one with a password");
  }
  const auto cert = Parse(identity.cert, PEM_read_bio_X509, X509_free);
  if (X509_check_private_key(cert.get(), key.get()) == 1) return identity;
  return absl::InvalidArgumentError(absl::StrCat(
      tls.key_path, " is not the key of the certificate in ", tls.cert_path));
}

bool IsUnixTarget(absl::string_view target) {
  return absl::StartsWith(target, "unix:") ||
         absl::StartsWith(target, "unix-abstract:");
}

}  // namespace psa
