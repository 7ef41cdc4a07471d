#include "kernels/cpu/each_target_test.h"
#include "kernels/weight_codes.h"

namespace psa {
namespace {

class CpuBackend : public EachTarget {
 protected:
  // Random bytes, drawn again for any run whose weights are not of a sane size.
  std::vector<std::byte> RandomWeights(const TensorTypeInfo& type,
                                       int64_t weights) {
    std::vector<std::byte> bytes(weights / type.run_weights * type.run_bytes);
    std::vector<float> run(type.run_weights);
    for (size_t at = 0; at < bytes.size(); at += type.run_bytes) {
      do {
        for (int i = 0; i < type.run_bytes; ++i)
          bytes[at + i] = static_cast<std::byte>(random());
        DequantizeRow({type.type, 1, type.run_weights, &bytes[at]}, 0, run);
      } while (!std::ranges::all_of(
          run, [](float weight) { return std::abs(weight) < 8; }));
    }
    return bytes;
  }

  static std::vector<float> Multiply(Backend& backend, const Tensor& tensor,
                                     std::vector<float> input,
                                     int precise_rows) {
    const int rows = input.size() / tensor.columns;
    // One float more, to show a write past the end.
    std::vector<float> output(rows * tensor.rows + 1, 7);
    const auto matrix = backend.LoadMatrix(tensor).value();
    backend.MatMul(
        {input.data(), rows, static_cast<int>(tensor.columns)}, precise_rows,
        {{Product{matrix.get(),
                  {output.data(), rows, static_cast<int>(tensor.rows)}}}});
    EXPECT_EQ(output.back(), 7);
    output.pop_back();
    return output;
  }

  static double RelativeError(std::span<const float> got,
                              std::span<const float> expected) {
    double errors = 0, squares = 0;
    for (size_t i = 0; i < got.size(); ++i) {
      errors += std::pow(got[i] - expected[i], 2);
      squares += std::pow(expected[i], 2);
    }
    return std::sqrt(errors / squares);
  }

  // Runs `operation` on a copy of `values` on each back end.
  template <typename Operation>
  double Disagreement(const std::vector<float>& values, int width,
                      const Operation& operation) {
    std::vector<float> got = values, expected = values;
    const int rows = values.size() / width;
    operation(*cpu, Rows{got.data(), rows, width});
    operation(*plain, Rows{expected.data(), rows, width});
    return LargestDifference(got, expected);
  }
};

TEST_P(CpuBackend, RunsOnTheChosenInstructionSet) {
  const char* name = GetParam() == HWY_AVX3     ? "AVX-512"
                     : GetParam() == HWY_EMU128 ? "portable"
                                                : hwy::TargetName(GetParam());
  EXPECT_NE(cpu->Describe().find(name), std::string::npos) << cpu->Describe();
}

TEST_P(CpuBackend, MultipliesEveryTypeAtPanelAndTileEdges) {
  const struct {
    int outputs, rows, precise_rows;
  } shapes[] = {{16, 1, 1}, {31, 1, 0}, {33, 15, 0}, {70, 12, 3}, {17, 7, 7}};
  for (const TensorTypeInfo& type : kTensorTypes) {
    const int columns = type.run_weights == 256 ? 512 : 96;
    const std::vector<std::byte> weights = RandomWeights(type, 70 * columns);
    for (const auto& shape : shapes) {
      const Tensor tensor{type.type, shape.outputs, columns, weights.data()};
      const std::vector<float> input = Normal(shape.rows * columns);
      const std::vector<float> got =
          Multiply(*cpu, tensor, input, shape.precise_rows);
      const std::vector<float> expected =
          Multiply(*plain, tensor, input, shape.precise_rows);
      for (int row = 0; row < shape.rows; ++row) {
        // Rounding normal numbers to 8 bits loses about 0.55%; twice, 1/250 of
        // that.
        const double tolerance = type.run_weights == 1      ? 2e-6
                                 : row < shape.precise_rows ? 1e-4
                                                            : 0.02;
        const auto of = [&](const std::vector<float>& all) {
          return std::span(all).subspan(row * shape.outputs, shape.outputs);
        };
        EXPECT_LT(RelativeError(of(got), of(expected)), tolerance)
            << type.name << ", " << shape.outputs << " outputs, row " << row
            << " of " << shape.rows;
      }
    }
  }
}

TEST_P(CpuBackend, TheLargestCodesDoNotOverflowTheIntegerSums) {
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
      EXPECT_LT(RelativeError(Multiply(*cpu, tensor, input, 0),
                              Multiply(*plain, tensor, input, 0)),
                1e-5)
          << type.name;
    }
  }
}

TEST_P(CpuBackend, ARowOfZerosGivesZeros) {
  const std::vector<std::byte> weights =
      RandomWeights(InfoOf(TensorType::kQ4_1), 3 * 32);
  EXPECT_EQ(Multiply(*cpu, {TensorType::kQ4_1, 3, 32, weights.data()},
                     std::vector<float>(32), 1),
            std::vector<float>(3));
}

TEST_P(CpuBackend, ElementWiseOperationsAgree) {
  for (const auto& [rows, width] : {std::pair(1, 32), std::pair(101, 192)}) {
    const std::vector<float> values = Normal(rows * width, 3);
    std::vector<float> other = Normal(rows * width);
    EXPECT_LT(Disagreement(values, width,
                           [&](Backend& backend, const Rows& x) {
                             backend.RmsNorm(x, other.data(), 0.5f, x);
                           }),
              1e-5);
    for (const int addend_rows : {1, rows}) {
      EXPECT_EQ(Disagreement(values, width,
                             [&](Backend& backend, const Rows& x) {
                               backend.Add({other.data(), addend_rows, x.width},
                                           x);
                             }),
                0);
    }
    for (const bool variant : {false, true}) {
      EXPECT_LT(Disagreement(values, width,
                             [&](Backend& backend, const Rows& x) {
                               backend.Gate(x, {other.data(), x.count, x.width},
                                            variant);
                             }),
                2e-5);
      const int head_size = std::min(width, 96);
      std::vector<float> turns = Normal(rows * 2 * head_size);
      EXPECT_LT(Disagreement(values, width,
                             [&](Backend& backend, const Rows& x) {
                               backend.Rope(
                                   x, {turns.data(), x.count, 2 * head_size},
                                   variant);
                             }),
                1e-5);
    }
  }
}

TEST_P(CpuBackend, GatesStayFiniteAtExtremes) {
  std::vector<float> values(32, 1e4), ones(32, 1);
  std::fill_n(values.begin(), 16, -1e4);
  for (const bool gelu : {false, true}) {
    EXPECT_LT(Disagreement(values, 32,
                           [&](Backend& backend, const Rows& x) {
                             backend.Gate(x, {ones.data(), 1, 32}, gelu);
                           }),
              1e-9);
  }
}

INSTANTIATE_TEST_SUITE_P(, CpuBackend, EachTarget::Targets(), EachTarget::Name);

}  // namespace
}  // namespace psa
