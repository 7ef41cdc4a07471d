#include "bench/speed/stream_texts.h"

#include "base/testing.h"
#include "bench/test_tokenizer.h"

namespace psa::bench {
namespace {

TEST(StreamTextsTest, UsesNoTextTwice) {
  const ByteTokenizer tokenizer;
  const std::vector<Dataset> data = {
      {.cases = {{.document = "abcdefg"}, {.document = "hi"}}},
      {.cases = {{.document = "jklm"}}}};
  PSA_ASSERT_OK_AND_ASSIGN(const auto texts,
                           MakeStreamTexts(data, tokenizer, 3, 5));
  ASSERT_EQ(texts.size(), 3);
  EXPECT_EQ(tokenizer.Decode(texts[0]), "^abcd");
  EXPECT_EQ(tokenizer.Decode(texts[1]), "^hijk");
  EXPECT_EQ(tokenizer.Decode(texts[2]), "^efgl");
  EXPECT_THAT(MakeStreamTexts(data, tokenizer, 4, 5),
              FailsWith(absl::StatusCode::kInvalidArgument,
                        "13 tokens, too few for 4 streams of 5"));
}

}  // namespace
}  // namespace psa::bench
