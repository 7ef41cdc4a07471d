#include "base/float16.h"

#include <cmath>

#include "gtest/gtest.h"

namespace psa {
namespace {

// The compiler's own type is the reference.
float Expected(Half half) { return std::bit_cast<_Float16>(half); }

TEST(Half, WidensEveryValue) {
  for (int bits = 0; bits <= 0xffff; ++bits) {
    if (std::isnan(Expected(bits))) {
      ASSERT_TRUE(std::isnan(HalfToFloat(bits)));
    } else {
      ASSERT_EQ(std::bit_cast<uint32_t>(HalfToFloat(bits)),
                std::bit_cast<uint32_t>(Expected(bits)));
    }
  }
}

TEST(Half, RoundsAtAndAroundEveryTie) {
  for (int bits = 0; bits < 0x7bff; ++bits) {
    const float tie = (Expected(bits) + Expected(bits + 1)) / 2;
    for (const float value :
         {Expected(bits), tie, -tie, std::nextafter(tie, 0.0f),
          std::nextafter(tie, 1e9f)}) {
      ASSERT_EQ(FloatToHalf(value),
                std::bit_cast<Half>(static_cast<_Float16>(value)))
          << value;
    }
  }
}

TEST(Half, SaturatesInsteadOfOverflowing) {
  EXPECT_EQ(HalfToFloat(FloatToHalf(1e9f)), kLargestHalf);
  EXPECT_EQ(HalfToFloat(FloatToHalf(-INFINITY)), -kLargestHalf);
}

}  // namespace
}  // namespace psa
