#include "base/text/json_repair.h"

#include "gtest/gtest.h"

namespace psa {
namespace {

TEST(JsonRepair, OnlyHalvesOfPairsAreReplaced) {
  EXPECT_EQ(ReplaceLoneSurrogates(R"("\ud83d \uDE00\ud83d\uD83D\ude00\udbff")"),
            R"("\ufffd \ufffd\ufffd\uD83D\ude00\ufffd")");
  for (const char* sound :
       {R"("\\ud83d")", R"("\ud7ff\ue000")", R"("\ud8)", "\\"})
    EXPECT_EQ(ReplaceLoneSurrogates(sound), sound);
}

TEST(JsonRepair, NumbersAreReplacedAndTextIsNot) {
  EXPECT_EQ(ReplaceNonFiniteNumbers(
                R"({"NaN\"NaN\\": [NaN,-Infinity, Infinity, -1], "a": "NaN"})"),
            R"({"NaN\"NaN\\": [null,null, null, -1], "a": "NaN"})");
}

}  // namespace
}  // namespace psa
