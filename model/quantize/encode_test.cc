#include "model/quantize/encode.h"

#include <array>
#include <bit>
#include <cmath>
#include <string>
#include <vector>

#include "absl/strings/escaping.h"
#include "base/prefix_hash.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "base/text/json_field.h"
#include "kernels/weights/weight_codes.h"
#include "model/synthetic/tiny_model.h"

namespace psa::model {
namespace {

using enum TensorType;
using Weights = std::vector<float>;

// As tools/reference/quantization_cases.py makes them.
Weights RandomWeights(absl::string_view shape) {
  SplitMix random(shape);
  Weights weights(1 << 16);
  for (float& weight : weights) {
    const auto parts = std::bit_cast<std::array<int8_t, 8>>(random.Next());
    weight = parts[0] + parts[1] + parts[2] + parts[3] + 2;
    if (shape == "outliers" && parts[4] > 123) weight *= 8;
    if (shape == "positive") weight += 512;
    weight /= 8192;
  }
  return weights;
}

std::string Encode(TensorType type, const Weights& weights) {
  const TensorTypeInfo info = InfoOf(type);
  std::string bytes(weights.size() / info.run_weights * info.run_bytes, '\0');
  EncodeWeights(type, weights, reinterpret_cast<std::byte*>(bytes.data()));
  return bytes;
}

double RmsError(TensorType type, const Weights& weights) {
  const std::string bytes = Encode(type, weights);
  Weights decoded(weights.size());
  kernels::DequantizeRow(
      {.type = type,
       .rows = 1,
       .columns = std::ssize(weights),
       .data = reinterpret_cast<const std::byte*>(bytes.data())},
      0, decoded);
  double squares = 0;
  for (size_t i = 0; i < weights.size(); ++i)
    squares += std::pow(decoded[i] - weights[i], 2);
  return std::sqrt(squares / weights.size());
}

TEST(EncodeTest, IsAsExactAsLlamaCpp) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const JsonField cases,
      JsonField::Parse(ReadTestFile("model/quantize/testdata/encodings.json")));
  ASSERT_EQ(cases->size(), 12);
  for (const JsonField& expected : cases.Items()) {
    SCOPED_TRACE(expected->dump());
    const auto type = static_cast<TensorType>(expected["type"].Count());
    const Weights weights = RandomWeights(expected["weights"].String());
    EXPECT_LT(RmsError(type, weights), 1.01 * expected["rms_error"].Number());
    // The other types leave an encoder choices.
    if (type != kQ8_0) continue;
    EXPECT_EQ(absl::BytesToHexString(
                  psa::BytesOf(ExtendHash({}, Encode(type, weights)))),
              expected["hash"].String());
  }
}

TEST(EncodeTest, KeepsConstantsFromZeroToTheLargestWeight) {
  for (const TensorType type : {kQ8_0, kQ5_0, kQ4_K, kQ6_K}) {
    for (const float value :
         {0.0f, 1e-42f, 1e-20f, 1.0f, -1.0f, kLargestWeight, -kLargestWeight}) {
      EXPECT_LE(RmsError(type, Weights(256, value)),
                0.01 * std::abs(value) + 1e-19)
          << InfoOf(type).name << " of " << value;
    }
  }
}

TEST(EncodeTest, AShortRunDoesNotDependOnWhatFollows) {
  const Weights all = RandomWeights("bell");
  const Weights nine_runs(all.begin(), all.begin() + 288);
  for (const TensorType type : {kQ8_0, kQ5_0})
    EXPECT_TRUE(Encode(type, all).starts_with(Encode(type, nine_runs)));
}

}  // namespace
}  // namespace psa::model
