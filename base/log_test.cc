#include "base/log.h"

#include <limits>

#include "gmock/gmock.h"
#include "gtest/gtest.h"

namespace psa {
namespace {

using ::testing::EndsWith;

std::string Logged(LogFormat format, absl::string_view message,
                   const std::vector<LogField>& fields) {
  ConfigureLog("test", LogLevel::kInfo, format);
  testing::internal::CaptureStderr();
  Log(LogLevel::kWarning, message, fields);
  return testing::internal::GetCapturedStderr();
}

TEST(LogTest, TextCannotForgeALineOrAField) {
  EXPECT_THAT(Logged(LogFormat::kText, "a\nb",
                     {{"request", "r-1"}, {"n", 3}, {"why", "x y=\"z\"\n"}}),
              EndsWith(R"( test warning: a\x0ab request=r-1 n=3 )"
                       R"(why="x y=\"z\"\u000a")"
                       "\n"));
}

TEST(LogTest, JsonStaysValidForAnyBytesAndNumbers) {
  EXPECT_THAT(Logged(LogFormat::kJson, "\"\\\xff\xc3\xa9\xe2\x80\xa8",
                     {{"n", 1.5},
                      {"far", std::numeric_limits<double>::infinity()},
                      {"id", "7"}}),
              EndsWith(R"("process":"test","level":"warning",)"
                       R"("message":"\"\\\ufffdé\u2028",)"
                       R"("n":1.5,"far":"inf","id":"7"})"
                       "\n"));
}

TEST(LogTest, LongTextIsCutShort) {
  const std::string text(100'000, 'x');
  EXPECT_LT(Logged(LogFormat::kJson, text, {{"why", text}}).size(), 4096);
}

}  // namespace
}  // namespace psa
