#include "scheduler/text/stop_matcher.h"

#include <optional>
#include <random>

#include "gtest/gtest.h"

namespace psa::scheduler {
namespace {

TEST(StopMatcherTest, HoldsBackNoMoreThanItMust) {
  StopMatcher matcher({"END"});
  EXPECT_EQ(matcher.Add("the E"), "the ");
  EXPECT_EQ(matcher.Add("N"), "");
  EXPECT_EQ(matcher.Add("TE"), "ENT");
  EXPECT_FALSE(matcher.stopped());
  EXPECT_EQ(matcher.Add("ND of it"), "");
  EXPECT_TRUE(matcher.stopped());
  EXPECT_EQ(matcher.Add("more"), "");
  EXPECT_EQ(matcher.Finish(), "");
}

// Tries every substring, by its end and then by its start.
std::optional<std::string> CutPlainly(const std::string& text,
                                      const std::vector<std::string>& stops) {
  for (size_t end = 1; end <= text.size(); ++end) {
    for (size_t start = 0; start < end; ++start) {
      for (const std::string& stop : stops) {
        if (text.substr(start, end - start) == stop)
          return text.substr(0, start);
      }
    }
  }
  return std::nullopt;
}

TEST(StopMatcherTest, AgreesWithAPlainSearchHoweverTheTextIsSplit) {
  std::mt19937 random(1);
  const auto word = [&](size_t longest) {
    std::string letters(1 + random() % longest, 'a');
    for (char& letter : letters) letter += static_cast<char>(random() % 3);
    return letters;
  };
  for (int trial = 0; trial < 5000; ++trial) {
    const std::vector<std::string> stops = {word(6), word(6)};
    StopMatcher matcher(stops);
    std::string text;
    std::string released;
    for (int i = 0; i < 6; ++i) {
      const std::string piece = word(4);
      text += piece;
      released += matcher.Add(piece);
    }
    const std::optional<std::string> cut = CutPlainly(text, stops);
    ASSERT_EQ(matcher.stopped(), cut.has_value()) << "trial " << trial;
    ASSERT_EQ(released + matcher.Finish(), cut.value_or(text));
  }
}

}  // namespace
}  // namespace psa::scheduler
