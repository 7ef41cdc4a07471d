#ifndef PSA_BENCH_TEST_TOKENIZER_H_
#define PSA_BENCH_TEST_TOKENIZER_H_

#include "model/tokenizer.h"

namespace psa::bench {

// Each byte is a token, so tests can read their prompts. BOS decodes as "^".
class ByteTokenizer : public model::Tokenizer {
 public:
  static constexpr int32_t kBos = 256;

  absl::StatusOr<std::vector<int32_t>> Encode(
      absl::string_view text,
      const model::EncodeOptions& options) const override {
    std::vector<int32_t> tokens(options.add_bos ? 1 : 0, kBos);
    for (const unsigned char byte : text) tokens.push_back(byte);
    return tokens;
  }
  std::string Decode(std::span<const int32_t> tokens) const override {
    std::string text;
    for (const int32_t token : tokens) text += token == kBos ? '^' : token;
    return text;
  }
  absl::string_view Piece(int32_t /*token*/) const override { return {}; }
  bool IsControl(int32_t token) const override { return token == kBos; }
  bool EndsGeneration(int32_t /*token*/) const override { return false; }
  std::optional<int32_t> bos() const override { return kBos; }
  std::optional<int32_t> eos() const override { return std::nullopt; }
};

}  // namespace psa::bench

#endif  // PSA_BENCH_TEST_TOKENIZER_H_
