#ifndef PSA_BASE_DIVIDE_UP_H_
#define PSA_BASE_DIVIDE_UP_H_

#include <concepts>

namespace psa {

// How many pieces of `size` it takes to hold `count`, which is not negative.
constexpr auto DivideUp(std::integral auto count, std::integral auto size) {
  return (count + size - 1) / size;
}

}  // namespace psa

#endif  // PSA_BASE_DIVIDE_UP_H_
