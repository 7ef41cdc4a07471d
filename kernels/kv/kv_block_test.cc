#include "kernels/kv/kv_block.h"

#include <cmath>
#include <numeric>
#include <random>
#include <tuple>
#include <vector>

#include "gtest/gtest.h"
#include "kernels/kv/summary.h"
#include "kernels/reference/attention.h"

namespace psa::kernels {
namespace {

constexpr int kSize = 64;
constexpr int kElements = kBlockTokens * kSize;

std::vector<std::byte> Sealed(KvType type, const std::vector<float>& keys,
                              const std::vector<float>& values) {
  const BlockLayout layout{type, kSize};
  std::vector<std::byte> open_keys(2 * kElements), open_values(2 * kElements),
      sealed(layout.bytes() + layout.sketch_bytes());
  const OpenBlock open{open_keys.data(), open_values.data()};
  for (int row = 0; row < kBlockTokens; ++row)
    WriteRow(&keys[row * kSize], &values[row * kSize], kSize, row, open);
  Seal(open, layout, {sealed.data(), sealed.data() + layout.bytes()});
  return sealed;
}

BlockView ViewOf(KvType type, const std::vector<std::byte>& sealed) {
  const BlockLayout layout{type, kSize};
  return layout.View(sealed.data(), sealed.data() + layout.bytes());
}

TEST(BlockLayout, HasTheDocumentedSizes) {
  EXPECT_EQ((BlockLayout{KvType::kF16, 64}.bytes()), 8192);
  EXPECT_EQ((BlockLayout{KvType::kQ8, 64}.bytes()),
            2048 + 128 + 128 + 2048 + 64);
  EXPECT_EQ((BlockLayout{KvType::kK6V4, 64}.bytes()), 2048);
  EXPECT_EQ((BlockLayout{KvType::kK6V4, 64}.sketch_bytes()),
            128 + 128 + 512 + 128 + 64);
  for (int size = kHeadSizeMultiple; size <= kMaxHeadSize;
       size += kHeadSizeMultiple) {
    const BlockLayout q8{KvType::kQ8, size}, k6v4{KvType::kK6V4, size};
    EXPECT_EQ(q8.values_offset() % 64, 0);
    EXPECT_EQ(q8.bytes() % 64, 0);
    EXPECT_EQ(k6v4.sketch_bytes() % 64, 0);
    EXPECT_LE(2 * k6v4.sketch_bytes(), k6v4.bytes())
        << "two sketches must fit a slot";
  }
}

TEST(Seal, KeepsHalfAStepWhateverTheOffsetOfAChannelOrScaleOfAToken) {
  std::mt19937 random(1);
  std::uniform_real_distribution<float> unit(-1, 1);
  std::vector<float> keys(kElements), values(kElements);
  const auto reach = [](int row) {
    return row == 0 ? 0 : std::pow(1.6f, row - 12);
  };
  for (int i = 0; i < kElements; ++i) {
    keys[i] =
        HalfToFloat(FloatToHalf(i % kSize == 0 ? 7 : i % kSize + unit(random)));
    values[i] = HalfToFloat(FloatToHalf(unit(random) * reach(i / kSize)));
  }
  for (const auto& [type, key_error, value_error] :
       {std::tuple(KvType::kQ8, 0.52 / 127, 0.52 / 127),
        // A half near 63 is off by up to 1/64, which the levels must make up.
        {KvType::kK6V4, (1 + 8.0 / 64) / 64 + 1e-4, 0.502 / 8}}) {
    const std::vector<std::byte> sealed = Sealed(type, keys, values);
    std::vector<float> read_keys(kElements), read_values(kElements);
    ReadKeys(ViewOf(type, sealed), kSize, read_keys.data());
    ReadValues(ViewOf(type, sealed), kSize, read_values.data());
    // Four bits have no level at zero, only the least half's half.
    const double least = type == KvType::kK6V4 ? 0x1p-25 : 0;
    for (int i = 0; i < kElements; ++i) {
      ASSERT_NEAR(read_keys[i], keys[i], key_error) << i;
      ASSERT_NEAR(read_values[i], values[i],
                  least + value_error * reach(i / kSize))
          << i;
    }
  }
}

TEST(Seal, SixBitKeysHaveTheirTopBitsInASketchWithTheMeanValue) {
  // Channel 17 of the keys rises from 0 to 62, and that of the values is 3.
  std::vector<float> keys(kElements), values(kElements), query(kSize);
  for (int row = 0; row < kBlockTokens; ++row) {
    keys[row * kSize + 17] = 2 * row;
    values[row * kSize + 17] = 3;
  }
  query[17] = 0.1;
  const std::vector<std::byte> sealed = Sealed(KvType::kK6V4, keys, values);
  const std::byte* const sketch = ViewOf(KvType::kK6V4, sealed).sketch;
  // Eight keys lie in each quarter of the range, and count as its middle.
  double mass = 0;
  for (const double middle : {7.75, 23.25, 38.75, 54.25})
    mass += 8 * std::exp(0.1 * middle);
  EXPECT_NEAR(reference::ScoreSummary(SummaryForm::kSketch, sketch,
                                      query.data(), kSize, 1),
              std::log(mass), 0.005);
  EXPECT_EQ(HalfToFloat(HalvesAt(sketch, SketchLayout{kSize}.mean_value())[17]),
            3);
}

// Channel 0 of the keys is 28 ones, then -2, 4, 7 and 10; the query is `sign`
// there.
double ScoreOf(const char* name, float sign) {
  std::vector<float> keys(kElements), query(kSize);
  const float last[] = {-2, 4, 7, 10};
  for (int row = 0; row < kBlockTokens; ++row)
    keys[row * kSize] = row < 28 ? 1 : last[row - 28];
  query[0] = sign;
  const Summary& summary = *FindSummary(name);
  std::vector<Half> stored(summary.bytes(kSize) / sizeof(Half));
  summary.build(keys.data(), kSize, stored.data());
  return reference::ScoreSummary(
      summary.form, reinterpret_cast<const std::byte*>(stored.data()),
      query.data(), kSize, 1);
}

TEST(Summary, EachScoresAsItsDefinitionSays) {
  EXPECT_EQ(ScoreOf("mean", 1), 47.0 / 32);
  EXPECT_EQ(ScoreOf("min-max", 1), 10);
  EXPECT_EQ(ScoreOf("min-max", -1), 2);
  // The centre is 4, and the distances from it sum to 28 * 3 + 6 + 0 + 3 + 6.
  EXPECT_EQ(ScoreOf("cuboid-mean", -1), -4 + 99.0 / 32);
  EXPECT_EQ(ScoreOf("representative", 1), 19.0 / 4);
  // The levels are -2, 2, 6 and 10. The ones round to 2; 4 and 7 round to 6.
  EXPECT_NEAR(ScoreOf("sketch", 1),
              std::log(std::exp(-2) + 28 * std::exp(2) + 2 * std::exp(6) +
                       std::exp(10)),
              1e-9);
}

TEST(Summary, ASketchIsExactForKeysThatLieOnItsLevels) {
  std::mt19937 random(2);
  std::vector<float> keys(kElements), query(kSize);
  for (int i = 0; i < kElements; ++i)
    keys[i] = i < 2 * kSize ? i / kSize * 3 : random() % 4;
  for (float& channel : query)
    channel = std::normal_distribution<float>(0, 0.2)(random);
  double mass = 0;
  for (int row = 0; row < kBlockTokens; ++row) {
    mass += std::exp(std::inner_product(query.begin(), query.end(),
                                        &keys[row * kSize], 0.0));
  }
  std::vector<Half> sketch(SketchLayout{kSize}.bytes() / sizeof(Half));
  FindSummary("sketch")->build(keys.data(), kSize, sketch.data());
  EXPECT_NEAR(
      reference::ScoreSummary(SummaryForm::kSketch,
                              reinterpret_cast<const std::byte*>(sketch.data()),
                              query.data(), kSize, 1),
      std::log(mass), 1e-5);
}

}  // namespace
}  // namespace psa::kernels
