#ifndef PSA_BASE_VERSION_H_
#define PSA_BASE_VERSION_H_

namespace psa {

inline constexpr char kVersion[] = "0.2.0";

}  // namespace psa

#endif  // PSA_BASE_VERSION_H_
