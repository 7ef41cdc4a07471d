#include <algorithm>
#include <cmath>

#include "kernels/conformance/conformance.h"
#include "kernels/weights/weight_codes.h"

namespace psa::kernels {
namespace {

double ToleranceOf(const TensorTypeInfo& type, bool precise,
                   const Tolerances& tolerance) {
  if (type.type == TensorType::kF32) return 2e-6;
  if (type.run_weights == 1)
    return precise ? tolerance.narrow_precise_row : tolerance.narrow_row;
  // Rounding normal numbers to 8 bits loses about 0.55%; twice, 1/250 of that.
  return precise ? 1e-4 : 0.02;
}

struct ProductShape {
  int outputs, rows, precise_rows;
};

double SumOfSquares(std::span<const float> values) {
  double sum = 0;
  for (const double value : values) sum += value * value;
  return sum;
}

// Errors are measured against the size that a row of this length typically
// gives. What one row does give can be far less, where its terms cancel.
void ExpectProductsAgree(Trial& subject, Trial& plain, const Tensor& tensor,
                         std::span<const float> input, int precise_rows,
                         const Tolerances& tolerance) {
  const std::vector<float> got = subject.Multiply(tensor, input, precise_rows);
  const std::vector<float> expected =
      plain.Multiply(tensor, input, precise_rows);
  ASSERT_EQ(got.size(), expected.size());
  const int rows = std::ssize(input) / tensor.columns;
  std::vector<float> weights(tensor.columns), errors(tensor.rows);
  double gain = 0;
  for (int out = 0; out < tensor.rows; ++out) {
    DequantizeRow(tensor, out, weights);
    gain += SumOfSquares(weights) / tensor.columns;
  }
  for (int row = 0; row < rows; ++row) {
    for (int out = 0, at = row * tensor.rows; out < tensor.rows; ++out, ++at)
      errors[out] = got[at] - expected[at];
    const double typical = gain * SumOfSquares(input.subspan(
                                      row * tensor.columns, tensor.columns));
    EXPECT_LT(std::sqrt(SumOfSquares(errors) / typical),
              ToleranceOf(InfoOf(tensor.type), row < precise_rows, tolerance))
        << InfoOf(tensor.type).name << ", " << tensor.rows << " outputs, row "
        << row << " of " << rows;
  }
}

TEST_P(Agreement, MultipliesEveryTypeAtPanelAndTileEdges) {
  const ProductShape shapes[] = {{16, 1, 1},  {31, 1, 0}, {33, 15, 0},
                                 {70, 12, 3}, {17, 7, 7}, {19, 17, 17},
                                 {35, 33, 0}, {21, 40, 2}};
  for (const TensorTypeInfo& type : kTensorTypes) {
    const int columns = type.run_weights == 256 ? 512 : 96;
    const std::vector<std::byte> weights = inputs.Weights(type, 70 * columns);
    for (const auto& [outputs, rows, precise_rows] : shapes) {
      ExpectProductsAgree(
          subject(), plain(), {type.type, outputs, columns, weights.data()},
          inputs.Normal(rows * columns), precise_rows, tolerance());
    }
  }
}

TEST_P(Conformance, ANanInAnyColumnOfTheInputReachesTheProduct) {
  if (!subject().backend().uses_host_memory())
    GTEST_SKIP() << "only the CPU promises this";
  constexpr int kColumns = 256, kOutputs = 16;
  for (const TensorType type : {TensorType::kQ4_K, TensorType::kQ8_0}) {
    const std::vector<std::byte> weights =
        inputs.Weights(InfoOf(type), kOutputs * kColumns);
    std::vector<float> input = inputs.Normal(kColumns * kColumns);
    for (int row = 0; row < kColumns; ++row) input[row * kColumns + row] = NAN;
    for (const int decode_rows : {0, kColumns}) {
      const std::vector<float> product =
          subject().Multiply({type, kOutputs, kColumns, weights.data()}, input,
                             decode_rows, /*precise=*/false);
      EXPECT_EQ(
          std::ranges::count_if(product, [](float x) { return std::isnan(x); }),
          kColumns * kOutputs);
    }
  }
}

TEST_P(Agreement, MultipliesWideRowsOfAnyMagnitude) {
  for (const TensorType type : {TensorType::kF16, TensorType::kBF16,
                                TensorType::kQ5_1, TensorType::kQ6_K}) {
    const int columns = InfoOf(type).run_weights == 256 ? 2304 : 2208;
    const std::vector<std::byte> weights =
        inputs.Weights(InfoOf(type), 24 * columns);
    // Gemma's activations go far past the largest half.
    std::vector<float> input = inputs.Normal(36 * columns);
    for (size_t i = 0; i < input.size(); ++i)
      input[i] *= i / columns % 2 == 0 ? 1e6f : 1e-6f;
    ExpectProductsAgree(subject(), plain(), {type, 24, columns, weights.data()},
                        input, 2, tolerance());
  }
}

TEST_P(Agreement, ADecodeRowDependsOnNoOtherRow) {
  constexpr int kRows = 15, kOutputs = 40;
  for (const TensorTypeInfo& type : kTensorTypes) {
    SCOPED_TRACE(type.name);
    const int columns = type.run_weights == 256 ? 768 : 608;
    const std::vector<std::byte> weights =
        inputs.Weights(type, kOutputs * columns);
    const Tensor tensor = {type.type, kOutputs, columns, weights.data()};
    std::vector<float> input = inputs.Normal(kRows * columns);
    for (size_t i = 0; i < input.size(); i += 251) input[i] *= 20;
    for (const bool precise : {false, true}) {
      const std::vector<float> all =
          subject().Multiply(tensor, input, kRows, precise);
      EXPECT_LT(RelativeError(all, plain().Multiply(tensor, input, kRows)),
                0.02);
      for (const int row : {0, 9, 13, 14}) {
        EXPECT_THAT(
            subject().Multiply(tensor,
                               std::span(input).subspan(row * columns, columns),
                               1, precise),
            testing::ElementsAreArray(&all[row * kOutputs], kOutputs));
      }
    }
  }
}

TEST_P(Conformance, OneCallMultipliesByWeightsOfSeveralTypes) {
  constexpr int kRows = 40, kColumns = 256, kOutputs = 32;
  const std::vector<float> input = inputs.Normal(kRows * kColumns);
  const DeviceFloats in = subject().Put(input);
  std::vector<std::vector<std::byte>> weights;
  std::vector<std::unique_ptr<Matrix>> matrices;
  std::vector<DeviceFloats> outputs;
  std::vector<Product> products;
  std::vector<std::vector<float>> alone;
  for (const TensorType type :
       {TensorType::kQ4_K, TensorType::kBF16, TensorType::kF16,
        TensorType::kF32, TensorType::kQ8_0}) {
    weights.push_back(inputs.Weights(InfoOf(type), kOutputs * kColumns));
    const Tensor tensor = {type, kOutputs, kColumns, weights.back().data()};
    alone.push_back(subject().Multiply(tensor, input, 3));
    matrices.push_back(subject().backend().LoadMatrix(tensor).value());
    outputs.push_back(subject().Blank(kRows * kOutputs));
    products.push_back({matrices.back().get(),
                        {outputs.back().get(), kRows, kOutputs},
                        /*precise=*/true});
  }
  subject().backend().MatMul({in.get(), kRows, kColumns}, 3, products);
  for (size_t i = 0; i < outputs.size(); ++i)
    EXPECT_EQ(subject().Get(outputs[i].get(), kRows * kOutputs), alone[i]);
}

TEST_P(Agreement, TheLargestCodesDoNotOverflowTheIntegerSums) {
  for (const TensorTypeInfo& type : kTensorTypes) {
    if (type.run_weights == 1) continue;
    // Every code at its greatest. The bytes that prove to be scales get a sane
    // one.
    std::vector<std::byte> weights(256 / type.run_weights * type.run_bytes,
                                   std::byte{0xff});
    if (type.type == TensorType::kQ8_0)
      std::ranges::fill(weights, std::byte{0x7f});
    const Tensor tensor{type.type, 1, 256, weights.data()};
    CodeRun run;
    for (size_t at = 0; at < weights.size(); ++at) {
      const std::byte* start = &weights[at / type.run_bytes * type.run_bytes];
      UnpackRun(type.type, start, run);
      const std::pair before(run.scale, run.offset);
      const std::byte original = std::exchange(weights[at], std::byte{0x2c});
      UnpackRun(type.type, start, run);
      if (before == std::pair(run.scale, run.offset)) weights[at] = original;
    }
    for (const float sign : {1.0f, -1.0f}) {
      const std::vector<float> input(256, sign);
      for (const int decode_rows : {0, 1}) {
        EXPECT_LT(RelativeError(subject().Multiply(tensor, input, decode_rows),
                                plain().Multiply(tensor, input, 0)),
                  1e-5)
            << type.name;
      }
    }
  }
}

TEST_P(Conformance, RowsOfZerosGiveZeros) {
  for (const TensorType type : {TensorType::kQ4_1, TensorType::kF16}) {
    const std::vector<std::byte> weights = inputs.Weights(InfoOf(type), 3 * 32);
    EXPECT_EQ(subject().Multiply({type, 3, 32, weights.data()},
                                 std::vector<float>(40 * 32), 1),
              std::vector<float>(40 * 3));
  }
}

TEST_P(Agreement, ElementWiseOperationsAgree) {
  for (const auto& [rows, width] :
       {std::pair(1, 32), std::pair(101, 192), std::pair(2, 1152)}) {
    const std::vector<float> values = inputs.Normal(rows * width, 3);
    const std::vector<float> other = inputs.Normal(2 * rows * width);
    const auto disagreement = [&](Trial::Operation operation) {
      return LargestDifference(subject().Apply(values, width, other, operation),
                               plain().Apply(values, width, other, operation));
    };
    EXPECT_LT(disagreement([](Backend& backend, const Rows& x, float* weight) {
                backend.RmsNorm(x, weight, 0.5f, x);
              }),
              1e-5);
    for (const int addend_rows : {1, rows}) {
      EXPECT_EQ(disagreement([&](Backend& backend, const Rows& x, float* y) {
                  backend.Add({y, addend_rows, x.width}, x);
                }),
                0);
    }
    EXPECT_EQ(disagreement([](Backend& backend, const Rows& x, float* y) {
                backend.Copy(y + 1, x.width * sizeof(float) / 2, x.data + 3);
              }),
              0);
    for (const bool variant : {false, true}) {
      EXPECT_LT(disagreement([&](Backend& backend, const Rows& x, float* up) {
                  backend.Gate(x, {up, x.count, x.width}, variant);
                }),
                2e-5);
      EXPECT_LT(disagreement([&](Backend& backend, const Rows& x, float* y) {
                  backend.Rope(x, {y, x.count, 2 * std::min(x.width, 96)},
                               variant);
                }),
                1e-5);
    }
  }
}

TEST_P(Conformance, GatesStayFiniteAtExtremes) {
  std::vector<float> values(32, 1e4), ones(32, 1), expected = values;
  std::fill_n(values.begin(), 16, -1e4);
  std::fill_n(expected.begin(), 16, 0);
  for (const bool gelu : {false, true}) {
    const auto gate = [&](Backend& backend, const Rows& x, float* up) {
      backend.Gate(x, {up, 1, 32}, gelu);
    };
    EXPECT_LT(
        LargestDifference(subject().Apply(values, 32, ones, gate), expected),
        1e-9);
  }
}

TEST_P(Conformance, AnUploadsSourceCanBeReusedAtOnce) {
  // More in all than a back end would keep for staging.
  constexpr int kPiece = 100001, kPieces = 30;
  const DeviceFloats device = subject().Blank(kPiece * kPieces);
  std::vector<float> piece;
  for (int i = 0; i < kPieces; ++i) {
    piece.assign(kPiece, i);
    subject().backend().Upload(piece, device.get() + i * kPiece);
  }
  for (int i = 0; i < kPieces; ++i) {
    piece.assign(kPiece, i);
    EXPECT_EQ(LargestDifference(
                  subject().Get(device.get() + i * kPiece, kPiece), piece),
              0);
  }
}

}  // namespace
}  // namespace psa::kernels
