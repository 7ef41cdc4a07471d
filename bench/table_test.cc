#include "bench/table.h"

#include <cmath>

#include "gtest/gtest.h"

namespace psa::bench {
namespace {

TEST(TableTest, AlignsLabelsLeftAndNumbersRight) {
  EXPECT_EQ(ToText({.header = {"name", "n"},
                    .rows = {{"é", Fixed(1.26, 1)}, {"longer", Percent(NAN)}}}),
            "name      n\n"
            "é       1.3\n"
            "longer    -\n");
}

TEST(TableTest, KeepsControlCharactersOffTheTerminal) {
  EXPECT_EQ(ToText({.header = {"\x1b[2J"}}).find('\x1b'), std::string::npos);
}

}  // namespace
}  // namespace psa::bench
