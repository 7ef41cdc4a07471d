#include "kernels/weights/weight_codes.h"

#include <cmath>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "absl/strings/escaping.h"
#include "gtest/gtest.h"

namespace psa::kernels {
namespace {

TEST(DequantizeRow, AgreesWithTheGgufPackageOnEveryType) {
  std::ifstream file("kernels/weights/testdata/dequantized.txt");
  size_t types = 0;
  for (std::string line; std::getline(file, line); ++types) {
    std::istringstream fields(line);
    uint32_t number = 0;
    std::string hex;
    fields >> number >> hex;
    const std::vector<double> expected(std::istream_iterator<double>(fields),
                                       {});
    const std::string bytes = absl::HexStringToBytes(hex);
    const Tensor tensor{static_cast<TensorType>(number), 1,
                        std::ssize(expected),
                        reinterpret_cast<const std::byte*>(bytes.data())};
    SCOPED_TRACE(InfoOf(tensor.type).name);
    ASSERT_EQ(tensor.bytes(), std::ssize(bytes));

    std::vector<float> weights(expected.size());
    DequantizeRow(tensor, 0, weights);
    for (size_t i = 0; i < weights.size(); ++i) {
      // The file has seven digits.
      ASSERT_NEAR(weights[i], expected[i], 1e-6 * std::abs(expected[i]))
          << "weight " << i;
    }
  }
  EXPECT_EQ(types, std::size(kTensorTypes));
}

}  // namespace
}  // namespace psa::kernels
