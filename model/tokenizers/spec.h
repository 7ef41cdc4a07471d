#ifndef PSA_MODEL_TOKENIZERS_SPEC_H_
#define PSA_MODEL_TOKENIZERS_SPEC_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "model/errors.h"
#include "model/tokenizers/string_list.h"

namespace psa::model {

enum class TokenKind : uint8_t {
  // Made by merging.
  kNormal,
  // Stands for one byte, and is spelled as in <0x0A>.
  kByte,
  // Found by its spelling before any merging, such as <tool_call>.
  kAdded,
  // Like kAdded, but only where the caller allows.
  kControl,
  // Pads the vocabulary, and has no text.
  kUnused,
};

// How a vocabulary spells its normal tokens.
enum class Alphabet {
  // GPT-2's: one printable character for each byte. Merging starts from bytes.
  kByteLevel,
  // Text, with U+2581 for a space. Merging starts from characters, and one that
  // is no token falls back to its bytes.
  kSentencePiece,
};

inline constexpr absl::string_view kSentencePieceSpace = "\u2581";

// Which runs of text between added tokens get a space put before them.
enum class SpacePrefix { kNone, kFirstRun, kEveryRun };

// The split that GPT-2 makes before it merges.
inline constexpr absl::string_view kGpt2Pattern =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";

// A byte-pair tokenizer as model files describe it.
struct TokenizerSpec {
  Alphabet alphabet = Alphabet::kByteLevel;
  // By token id.
  StringList spellings;
  std::vector<TokenKind> kinds;

  // Either the pairs that merge, as left, right, left, right..., the most
  // preferred first; or a score for each token, and then any two neighbours
  // that spell a token merge, the highest score first.
  StringList merges;
  std::vector<float> scores;
  // Whether a word that is a token is taken whole, whatever the merges say.
  bool prefer_whole_words = false;

  // Whether U+2581 and a space are alike in an added token, as they are in
  // SentencePiece, which rewrites spaces before it looks for them.
  bool added_tokens_match_space_sign = false;
  bool normalize_to_nfc = false;
  SpacePrefix space_prefix = SpacePrefix::kNone;
  // Whether a run that begins with a space gets its prefix too.
  bool prefix_doubles_space = true;
  // Each cuts the results of the one before at both ends of every match. No
  // merge crosses a cut.
  std::vector<std::string> split_patterns;

  std::optional<int32_t> bos;
  std::optional<int32_t> eos;
  bool add_bos = false;
  // The tokens besides `eos` that the file says end a reply.
  std::vector<int32_t> end_tokens;
};

// Adds a merge that is written as its two sides with a space between them.
inline absl::Status AddJoinedMerge(absl::string_view merge,
                                   TokenizerSpec& spec) {
  const size_t space = merge.find(' ', 1);
  if (space == absl::string_view::npos) {
    return Malformed("the merge ", Quoted(merge), " is not a pair");
  }
  spec.merges.Add(merge.substr(0, space));
  spec.merges.Add(merge.substr(space + 1));
  return absl::OkStatus();
}

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_SPEC_H_
