#include "bench/eval/scores.h"

#include <fstream>

#include "base/text/json.h"
#include "gtest/gtest.h"

namespace psa::bench {
namespace {

// Compares `score` with the pairs that have a value for `reference`.
void ExpectAgreement(const char* reference,
                     double (*score)(absl::string_view, absl::string_view)) {
  std::ifstream file("bench/eval/testdata/scores.jsonl");
  int compared = 0;
  for (std::string line; std::getline(file, line);) {
    const auto pair = Json::parse(line);
    if (!pair.contains(reference)) continue;
    // The `rouge` package adds 1e-8 to a denominator.
    EXPECT_NEAR(score(pair["prediction"].get<std::string>(),
                      pair["reference"].get<std::string>()),
                pair[reference].get<double>(), 1e-7)
        << line;
    ++compared;
  }
  EXPECT_GE(compared, 15);
}

TEST(ScoresTest, F1AgreesWithLongBench) { ExpectAgreement("f1", F1); }

TEST(ScoresTest, RougeLAgreesWithLongBench) {
  ExpectAgreement("rouge_l", RougeL);
}

TEST(ScoresTest, RougeLAgreesWithRougeScoreWhereTheyAreDefinedAlike) {
  ExpectAgreement("rouge_score", RougeL);
}

TEST(ScoresTest, TakesTheBestReference) {
  EXPECT_EQ(Score(LongBenchTask("hotpotqa"), "Paris", {"Rome", "paris", "x"}),
            1);
}

TEST(ScoresTest, ScoresOnlyTheFirstLineOfADialogueSummary) {
  EXPECT_EQ(Score(LongBenchTask("samsum"), "\n\nx y\nmore", {"x y"}), 1);
  EXPECT_EQ(Score(LongBenchTask("qmsum"), "\n\nx y\nmore", {"x y"}), 0.8);
  EXPECT_EQ(Score(LongBenchTask("samsum"), "\n", {"x y"}), 0);
}

TEST(ScoresTest, TakesAnAnswerCutInsideACharacter) {
  EXPECT_EQ(F1("x \xE4\xB8", "x y"), 0.5);
}

}  // namespace
}  // namespace psa::bench
