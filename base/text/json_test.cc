#include "base/text/json.h"

#include "base/testing.h"
#include "base/text/json_field.h"

namespace psa {
namespace {

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

std::string Reprinted(absl::string_view text) {
  return DumpJson(ParseJson(text).value());
}

TEST(JsonTest, OnlyHalvesOfSurrogatePairsAreReplaced) {
  EXPECT_EQ(Reprinted(R"("\ud83d \uDE00\ud83d\uD83D\ude00\udbff")"),
            "\"\uFFFD \uFFFD\uFFFD\U0001F600\uFFFD\"");
  EXPECT_EQ(Reprinted(R"("\\ud83d\ud7ff\ue000\ud800")"),
            "\"\\\\ud83d\uD7FF\uE000\uFFFD\"");
  for (const char* cut : {R"("\ud8)", "\\"})
    EXPECT_THAT(ParseJson(cut), FailsWith(kInvalid, "invalid JSON"));
}

TEST(JsonTest, NanIsNullInNumbersAndStaysInText) {
  EXPECT_EQ(
      Reprinted(R"({"NaN\"NaN\\": [NaN,-Infinity, Infinity, -1], "a": "NaN"})"),
      R"({"NaN\"NaN\\":[null,null,null,-1],"a":"NaN"})");
  EXPECT_THAT(ParseJson("[NaN]", {.allow_nan = false}),
              FailsWith(kInvalid, "invalid JSON"));
}

// As Python's json.loads has it.
TEST(JsonTest, ARepeatedKeyKeepsItsFirstPlaceAndItsLastValue) {
  EXPECT_EQ(Reprinted(R"({"b": 1, "a": {}, "b": [2]})"), R"({"b":[2],"a":{}})");
}

TEST(JsonTest, EachLimitIsExact) {
  constexpr char kText[] = R"({"a":[1],"b":{"c":2}})";
  constexpr JsonLimits kExact = {
      .bytes = 21, .depth = 2, .keys_in_object = 2, .keys = 3, .values = 5};
  PSA_ASSERT_OK(ParseJson(kText, kExact));
  for (size_t JsonLimits::* limit :
       {&JsonLimits::bytes, &JsonLimits::depth, &JsonLimits::keys_in_object,
        &JsonLimits::keys, &JsonLimits::values}) {
    JsonLimits less = kExact;
    --(less.*limit);
    EXPECT_THAT(ParseJson(kText, less), FailsWith(kInvalid, "more than"));
  }
}

TEST(JsonFieldTest, TheFirstErrorNamesItsPlace) {
  const JsonField root = JsonField::Parse(R"({"a": [{"b": 1}, {}]})").value();
  EXPECT_EQ(root["x"]["y"].Count(7), 7);
  PSA_ASSERT_OK(root.status());
  for (const JsonField& item : root["a"].Items()) item["b"].Count();
  root["a"].String();
  EXPECT_EQ(root.status().message(), "`a[1].b` is required");
}

}  // namespace
}  // namespace psa
