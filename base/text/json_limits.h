#ifndef PSA_BASE_TEXT_JSON_LIMITS_H_
#define PSA_BASE_TEXT_JSON_LIMITS_H_

#include <cstddef>
#include <cstdint>

namespace psa {

// Bounds on JSON from outside. The defaults are for files.
struct JsonLimits {
  size_t bytes = size_t{256} << 20;
  // Copying and printing a value recurse.
  size_t depth = 64;
  size_t keys_in_object = SIZE_MAX;
  size_t keys = SIZE_MAX;
  size_t values = SIZE_MAX;
  // Whether NaN and Infinity, which Python writes, are read as null.
  bool allow_nan = true;
};

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_LIMITS_H_
