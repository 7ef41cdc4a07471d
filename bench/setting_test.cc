#include "bench/setting.h"

#include "base/testing.h"
#include "kernels/kv/summary.h"

namespace psa::bench {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;

std::vector<std::string> Names(const std::vector<Setting>& settings) {
  std::vector<std::string> names;
  names.reserve(settings.size());
  for (const Setting& setting : settings) names.push_back(setting.Name());
  return names;
}

TEST(SettingTest, PutsDenseFirstAndKeepsEachSettingOnce) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto settings,
      ParseSettings({"topk:min-max:12.5%,8", "dense", "progressive:0.950",
                     "score-gap:4", "sink-window:25%"},
                    {}));
  EXPECT_THAT(
      Names(settings),
      ElementsAre("dense", "topk:min-max:12.5%", "topk:min-max:8",
                  "progressive:sketch:0.95", "score-gap:4", "sink-window:25%"));
  EXPECT_EQ(settings[1].ForPrompt(7680).top_k_blocks, 30);
  EXPECT_EQ(settings[1].ForPrompt(40).top_k_blocks, 2);
  EXPECT_EQ(settings[2].ForPrompt(7680).top_k_blocks, 8);
}

TEST(SettingTest, SetsHoldTheDefaultAndEverySummaryAndParseBack) {
  for (const char* set : {"default", "all"}) {
    PSA_ASSERT_OK_AND_ASSIGN(const auto settings,
                             ParseSettings({set}, {.threshold = 0.5}));
    EXPECT_EQ(std::ranges::count_if(settings, &Setting::IsDefault), 1);
    const std::vector<std::string> names = Names(settings);
    for (const std::string& summary : kernels::SummaryNames()) {
      EXPECT_THAT(names, Contains("topk:" + summary + ":25%"));
    }
    PSA_ASSERT_OK_AND_ASSIGN(const auto again, ParseSettings(names, {}));
    EXPECT_EQ(Names(again), names);
  }
}

TEST(SettingTest, WholeBlocksHoldsForEverySetting) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto settings,
      ParseSettings({"progressive:0.9,0.95"}, {.whole_blocks = true}));
  ASSERT_EQ(settings.size(), 3);
  EXPECT_TRUE(settings[1].attention.whole_blocks);
  EXPECT_TRUE(settings[2].attention.whole_blocks);
}

TEST(SettingTest, PrefillsAsTheFlagsSayUnlessASettingHasItsOwn) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto settings,
      ParseSettings({"progressive:0.9", "progressive:0.95@exact", "dense@0.9",
                     "topk:min-max:25%"},
                    {}));
  std::vector<std::string> described;
  described.reserve(settings.size());
  for (const Setting& setting : settings)
    described.push_back(setting.PrefillName() + " " + setting.Flags(3200));
  EXPECT_THAT(
      described,
      ElementsAre("exact --attention dense", "progressive:0.97 --threshold 0.9",
                  "exact --prefill exact",
                  "progressive:0.9 --attention dense --prefill progressive "
                  "--prefill-threshold 0.9",
                  "exact --attention topk --summary min-max --top-k-blocks 25",
                  "progressive:0.97 "));
  PSA_ASSERT_OK_AND_ASSIGN(const auto again,
                           ParseSettings(Names(settings), {}));
  EXPECT_EQ(Names(again), Names(settings));
}

TEST(SettingTest, NamesWhatIsWrong) {
  const std::pair<const char*, const char*> faults[] = {
      {"", "must begin with"},
      {"dense:1", "no value"},
      {"progressive", "progressive[:SUMMARY]:VALUE"},
      {"progressive:1.5", "threshold"},
      {"progressive:nan", "threshold"},
      {"progressive:sketch", "\"sketch\" is not a number"},
      {"topk:nonesuch:4", "no summary \"nonesuch\""},
      {"dense@", "must follow the @"},
      {"dense@2", "threshold"},
      {"topk:0.25", "such as 25%"},
      {"topk:101%", "(0%, 100%]"},
      {"sink-window:mean:4", "sink-window:VALUE"}};
  for (const auto& [spec, cause] : faults) {
    EXPECT_THAT(ParseSettings({spec}, {}),
                FailsWith(absl::StatusCode::kInvalidArgument, cause));
  }
}

}  // namespace
}  // namespace psa::bench
