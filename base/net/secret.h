#ifndef PSA_BASE_NET_SECRET_H_
#define PSA_BASE_NET_SECRET_H_

#include <string>

#include "absl/strings/string_view.h"

namespace psa {

// 128 unguessable bits, in hexadecimal.
std::string NewSecret();

// Compares in a time that does not tell how much of `offered` was right.
bool SecretsMatch(absl::string_view offered, absl::string_view expected);

}  // namespace psa

#endif  // PSA_BASE_NET_SECRET_H_
