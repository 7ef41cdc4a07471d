#include "model/tokenizers/bpe_tokenizer.h"

#include <random>
#include <string>
#include <vector>

#include "absl/strings/str_replace.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "base/text/json_field.h"
#include "model/testing/lone_tokenizer.h"

namespace psa::model {
namespace {

using ::testing::ElementsAre;

// tools/reference/tokenizer_cases.py wrote the files here.
std::string PathOf(absl::string_view name) {
  return name == "demo" ? DemoModelPath()
                        : absl::StrCat("model/tokenizers/testdata/", name);
}

std::unique_ptr<Tokenizer> Load(absl::string_view name) {
  return LoadLoneTokenizer(PathOf(name)).value();
}

std::vector<int32_t> Encode(const Tokenizer& tokenizer,
                            absl::string_view text) {
  return tokenizer.Encode(text, {.add_bos = false}).value();
}

TEST(BpeTokenizerTest, AgreesWithTokenizersAndSentencePiece) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const JsonField rows,
      JsonField::Parse(ReadTestFile(PathOf("expected.json"))));
  std::vector<absl::string_view> texts;
  int tokenizers = 0;
  for (const JsonField& row : rows.Items()) {
    for (const JsonField& text : row["texts"].Items())
      texts.push_back(text.String());
    for (const JsonField& file : row["files"].Items()) {
      const auto tokenizer = Load(file.String());
      auto text = texts.begin();
      for (const JsonField& ids : row["tokens"].Items()) {
        std::vector<int32_t> expected;
        for (const JsonField& id : ids.Items()) expected.push_back(id.Count());
        EXPECT_EQ(Encode(*tokenizer, *text), expected)
            << file.String() << ": " << *text;
        ++text;
      }
      ++tokenizers;
    }
  }
  EXPECT_EQ(tokenizers, 14);
}

TEST(BpeTokenizerTest, DecodeUndoesEncode) {
  const std::string parts[] = {"the", " ",    "  ",     "\n",         "a",
                               "1",   "</s>", "\u4e16", "\U0001f999", {'\0'}};
  std::mt19937 random(1);
  for (const char* name : {"demo", "llama-bpe.vocab", "tekken.json",
                           "llama2.json", "gemma.json"}) {
    const auto tokenizer = Load(name);
    for (int round = 0; round < 500; ++round) {
      std::string text;
      while (random() % 8 != 0) text += parts[random() % std::size(parts)];
      ASSERT_EQ(tokenizer->Decode(Encode(*tokenizer, text)), text) << name;
    }
  }
}

TEST(BpeTokenizerTest, APieceKeepsTheSpaceThatDecodeDrops) {
  for (const char* name : {"llama2.vocab", "mistral.json"}) {
    const auto tokenizer = Load(name);
    std::string pieces;
    for (const int32_t token : Encode(*tokenizer, "we go")) {
      absl::StrAppend(&pieces, tokenizer->Piece(token));
    }
    EXPECT_EQ(pieces, " we go");
    EXPECT_EQ(tokenizer->Decode(Encode(*tokenizer, "we go")), "we go");
  }
}

TEST(BpeTokenizerTest, AddsBosOnceAndOnlyIfTheModelWantsIt) {
  for (const char* name :
       {"llama-bpe.json", "llama-bpe.vocab", "gemma.json", "llama2.vocab"}) {
    const auto tokenizer = Load(name);
    std::vector<int32_t> expected = Encode(*tokenizer, "a");
    expected.insert(expected.begin(), tokenizer->bos().value());
    EXPECT_EQ(tokenizer->Encode("a", {}).value(), expected) << name;
    EXPECT_EQ(tokenizer->Encode("<s>a", {}).value(), expected) << name;
  }
  EXPECT_EQ(Load("qwen2.vocab")->Encode("a", {}).value().size(), 1);
  EXPECT_EQ(Load("demo")->Encode("a", {}).value().size(), 1);
}

// Merges could spell the end of a turn, which the file calls a normal token.
TokenizerSpec SpecWithMislabelledEndOfTurn() {
  TokenizerSpec spec{.alphabet = Alphabet::kSentencePiece};
  for (const char* token :
       {"<", "e", "o", "s", ">", "<e", "<eo", "<eos", "<eos>"}) {
    spec.spellings.Add(token);
    spec.kinds.push_back(TokenKind::kNormal);
    spec.scores.push_back(0);
  }
  return spec;
}

TEST(BpeTokenizerTest, AnEndOfTurnIsControlWhateverTheFileSays) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto tokenizer,
                           MakeBpeTokenizer(SpecWithMislabelledEndOfTurn()));
  EXPECT_TRUE(tokenizer->IsControl(8));
  EXPECT_TRUE(tokenizer->EndsGeneration(8));
  EXPECT_FALSE(tokenizer->EndsGeneration(7));
  EXPECT_THAT(Encode(*tokenizer, "<eos>"), ElementsAre(8));
  EXPECT_THAT(tokenizer->Encode("<eos>", {.parse_control = false}).value(),
              ElementsAre(7, 4));
  const ByteRange plain[] = {{4, 5}, {10, 11}};
  EXPECT_THAT(
      tokenizer->Encode("<eos><eos><eos>", {.plain_ranges = plain}).value(),
      ElementsAre(7, 4, 8, 7, 4));
}

TEST(BpeTokenizerTest, TheDemoModelHasTwoEndTokens) {
  const auto tokenizer = Load("demo");
  std::vector<absl::string_view> ends;
  for (int32_t token = -1; token < 50000; ++token) {
    if (tokenizer->EndsGeneration(token))
      ends.push_back(tokenizer->Piece(token));
  }
  EXPECT_THAT(ends, ElementsAre("<|endoftext|>", "<|im_end|>"));
  EXPECT_EQ(tokenizer->Piece(-1), "");
  EXPECT_EQ(tokenizer->Piece(49152), "");
}

TEST(BpeTokenizerTest, AVeryLongWordMeetsNoLimit) {
  for (const char* name : {"demo", "qwen2.json", "tekken.json", "gemma.json"}) {
    const auto tokenizer = Load(name);
    for (const char letter : {'a', 'A', ' ', '\n'}) {
      const std::string text(100'000, letter);
      EXPECT_TRUE(tokenizer->Decode(Encode(*tokenizer, text)) == text) << name;
    }
  }
}

TEST(BpeTokenizerTest, RefusesTextThatIsNotUtf8) {
  const auto tokenizer = Load("llama2.json");
  for (const char* text :
       {"ab\xff", "ab\xe4\xb8", "ab\xc0\x80", "ab\xed\xa0\x80"}) {
    EXPECT_THAT(tokenizer->Encode(text, {}),
                FailsWith(absl::StatusCode::kInvalidArgument, "at byte 2"));
  }
}

TEST(BpeTokenizerTest, NamesAStepThatItDoesNotSupport) {
  const struct {
    const char *file, *old_text, *new_text, *named;
  } changes[] = {
      {"qwen2.json", "\"NFC\"", "\"NFKC\"", "NFKC"},
      {"qwen2.json", "\"BPE\"", "\"Unigram\"", "Unigram"},
      {"qwen2.json", "Isolated", "Removed", "Split"},
      {"qwen2.json", "\"rstrip\":false", "\"rstrip\":true", "rstrip"},
      {"llama2.json", "fallback\":true", "fallback\":false", "byte_fallback"},
  };
  for (const auto& [file, old_text, new_text, named] : changes) {
    const std::string path =
        WriteTestFile(NewTestFolder() + "/tokenizer.json",
                      absl::StrReplaceAll(ReadTestFile(PathOf(file)),
                                          {{old_text, new_text}}));
    EXPECT_THAT(LoadLoneTokenizer(path),
                FailsWith(absl::StatusCode::kUnimplemented, named));
  }
}

}  // namespace
}  // namespace psa::model
