// Assertions of invariants. They run in unit tests, in debug builds and under
// the sanitizers. Elsewhere their conditions are not evaluated.

#ifndef PSA_BASE_CHECK_H_
#define PSA_BASE_CHECK_H_

#include <cstdio>
#include <cstdlib>

namespace psa {

// A variable, so that tests and the binary can share their compiled libraries.
// Every test links base/enable_checks.cc, which sets it.
#if !defined(NDEBUG) || __has_feature(address_sanitizer) || \
    __has_feature(thread_sanitizer)
inline bool checks_enabled = true;
#else
inline bool checks_enabled = false;
#endif

[[noreturn]] inline void CheckFailed(const char* condition, const char* file,
                                     int line) {
  std::fprintf(stderr, "%s:%d: check failed: %s\n", file, line, condition);
  std::abort();
}

}  // namespace psa

#define PSA_DCHECK(condition)            \
  (!::psa::checks_enabled || (condition) \
       ? void()                          \
       : ::psa::CheckFailed(#condition, __FILE__, __LINE__))

#endif  // PSA_BASE_CHECK_H_
