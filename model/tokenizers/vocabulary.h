#ifndef PSA_MODEL_TOKENIZERS_VOCABULARY_H_
#define PSA_MODEL_TOKENIZERS_VOCABULARY_H_

#include <array>
#include <cstdint>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/string_view.h"
#include "model/tokenizers/spec.h"
#include "model/tokenizers/string_list.h"

namespace psa::model {

inline constexpr int32_t kNoToken = -1;

// These end a reply in any model that has them. Files name only one end token,
// and often not the one that their chat template uses.
inline constexpr absl::string_view kEndOfTurnSpellings[] = {
    "<|endoftext|>", "<|end_of_text|>",
    "<|im_end|>",    "<|eot_id|>",
    "<|eom_id|>",    "<|end|>",
    "<end_of_turn>", "<eos>",
    "<turn|>",       "<|tool_response>",
    "<|return|>",    "<|call|>",
    "<|eot|>",       "<|content_model_end_sampling|>",
};

// The bytes that a normal token's spelling stands for.
std::string SpellingToBytes(Alphabet alphabet, absl::string_view spelling);

// Each token's bytes and kind, and the way back from bytes to tokens.
class Vocabulary {
 public:
  // `spec` must have a kind for each spelling.
  explicit Vocabulary(const TokenizerSpec& spec);
  Vocabulary(const Vocabulary&) = delete;
  Vocabulary& operator=(const Vocabulary&) = delete;

  int32_t size() const { return kinds_.size(); }
  bool contains(int32_t token) const { return token >= 0 && token < size(); }
  absl::string_view bytes(int32_t token) const { return pieces_[token]; }
  TokenKind kind(int32_t token) const { return kinds_[token]; }

  // The token with these bytes that merging may make, or kNoToken. It is never
  // a control token.
  int32_t Find(absl::string_view bytes) const {
    const auto found = mergeable_.find(bytes);
    return found == mergeable_.end() ? kNoToken : found->second;
  }

  // The token that stands for `byte` alone, or kNoToken.
  int32_t ForByte(char byte) const {
    return byte_tokens_[static_cast<uint8_t>(byte)];
  }

 private:
  StringList pieces_;
  std::vector<TokenKind> kinds_;
  // The keys are views of `pieces_`.
  absl::flat_hash_map<absl::string_view, int32_t> mergeable_;
  std::array<int32_t, 256> byte_tokens_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_VOCABULARY_H_
