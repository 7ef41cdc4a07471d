#include "base/net/secret.h"

#include <openssl/crypto.h>
#include <unistd.h>

#include <cstdlib>

#include "absl/strings/escaping.h"

namespace psa {

std::string NewSecret() {
  char bytes[16];
  // This fails only on kernels older than 3.17.
  if (getentropy(bytes, sizeof(bytes)) != 0) std::abort();
  return absl::BytesToHexString({bytes, sizeof(bytes)});
}

bool SecretsMatch(absl::string_view offered, absl::string_view expected) {
  return offered.size() == expected.size() &&
         CRYPTO_memcmp(offered.data(), expected.data(), offered.size()) == 0;
}

}  // namespace psa
