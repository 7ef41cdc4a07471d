// The input is a tokenizer.json or a GGUF vocabulary, if it begins like one,
// and otherwise a text for tokenizers that are known to be sound.

#include <array>
#include <filesystem>

#include "absl/strings/match.h"
#include "base/fuzzing/target.h"
#include "base/test_files.h"
#include "model/testing/lone_tokenizer.h"

namespace psa {
namespace {

const std::filesystem::path kTestData = "model/tokenizers/testdata";
constexpr absl::string_view kText =
    "<s> We've 12345 caf\u00e9s, cafe\u0301s\r\n\n  \u4e16\U0001f999</s>";

bool FuzzDefinition(absl::string_view definition) {
  const auto tokenizer = model::ParseLoneTokenizer(definition);
  if (!tokenizer.ok()) return false;
  const auto tokens = (*tokenizer)->Encode(kText, {});
  if (!tokens.ok()) return false;
  for (const int32_t token : *tokens)
    Require(token >= 0, "ids are not negative");
  return !(*tokenizer)->Decode(*tokens).empty();
}

bool FuzzText(absl::string_view text) {
  const auto load = [](const char* name) {
    return model::LoadLoneTokenizer(kTestData / name).value();
  };
  static const std::array kLossless = {load("llama-bpe.vocab"),
                                       load("tekken.json")};
  // These normalise a text, or cannot tell U+2581 from a space.
  static const std::array kLossy = {load("qwen2.json"), load("llama2.json"),
                                    load("gemma.vocab")};
  for (const auto& tokenizer : kLossless) {
    const auto tokens = tokenizer->Encode(text, {.add_bos = false});
    if (!tokens.ok()) return false;
    Require(tokenizer->Decode(*tokens) == text, "Decode undoes Encode");
  }
  for (const auto& tokenizer : kLossy) {
    const auto tokens =
        tokenizer->Encode(text, {.add_bos = false, .parse_control = false});
    Require(tokens.ok(), "all UTF-8 can be encoded");
    for (const int32_t token : *tokens) {
      Require(!tokenizer->IsControl(token), "text makes no control token");
    }
  }
  return true;
}

}  // namespace

std::vector<std::string> FuzzSeeds() {
  std::vector<std::string> seeds = {std::string(kText)};
  for (const auto& entry : std::filesystem::directory_iterator(kTestData)) {
    if (entry.path().filename() != "expected.json") {
      seeds.push_back(ReadTestFile(entry.path()));
    }
  }
  return seeds;
}

bool Fuzz(absl::string_view input) {
  return absl::StartsWith(input, "{") || absl::StartsWith(input, "GGUF")
             ? FuzzDefinition(input)
             : FuzzText(input);
}

}  // namespace psa
