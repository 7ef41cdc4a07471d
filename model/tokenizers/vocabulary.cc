#include "model/tokenizers/vocabulary.h"

#include <algorithm>

#include "absl/strings/numbers.h"
#include "absl/strings/strip.h"
#include "base/text/utf8.h"

namespace psa::model {
namespace {

// In the byte-level alphabet a printable Latin-1 character stands for itself,
// and the other 68 bytes take the code points from 256 up. This maps a code
// point to its byte, or to -1.
constexpr auto kByteOfCodePoint = [] {
  std::array<int16_t, 256 + 68> bytes;
  bytes.fill(-1);
  int next = 256;
  for (int byte = 0; byte < 256; ++byte) {
    const bool printable =
        (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte != 0xad);
    bytes[printable ? byte : next++] = byte;
  }
  return bytes;
}();

// Files often call these ordinary tokens, which would let a message end a turn
// or begin one.
bool FramesTurns(absl::string_view spelling) {
  return spelling == "<start_of_turn>" || spelling == "<|im_start|>" ||
         spelling == "<|turn>" ||
         std::ranges::count(kEndOfTurnSpellings, spelling) > 0;
}

std::string PieceOf(Alphabet alphabet, TokenKind kind,
                    absl::string_view spelling) {
  if (kind == TokenKind::kUnused) return "";
  if (kind == TokenKind::kControl ||
      (kind == TokenKind::kAdded && alphabet == Alphabet::kByteLevel)) {
    return std::string(spelling);
  }
  absl::string_view digits = spelling;
  uint32_t byte = 0;
  if (kind == TokenKind::kByte && absl::ConsumePrefix(&digits, "<") &&
      absl::ConsumeSuffix(&digits, ">") && absl::SimpleHexAtoi(digits, &byte)) {
    return {static_cast<char>(byte)};
  }
  return SpellingToBytes(alphabet, spelling);
}

}  // namespace

std::string SpellingToBytes(Alphabet alphabet, absl::string_view spelling) {
  std::string bytes;
  if (alphabet == Alphabet::kSentencePiece) {
    while (!spelling.empty()) {
      if (absl::ConsumePrefix(&spelling, kSentencePieceSpace)) {
        bytes += ' ';
      } else {
        bytes += spelling.front();
        spelling.remove_prefix(1);
      }
    }
    return bytes;
  }
  for (absl::string_view rest = spelling; !rest.empty();) {
    const int32_t code = ConsumeCodePoint(rest);
    if (code < 0 || code >= std::ssize(kByteOfCodePoint) ||
        kByteOfCodePoint[code] < 0) {
      return std::string(spelling);
    }
    bytes += static_cast<char>(kByteOfCodePoint[code]);
  }
  return bytes;
}

Vocabulary::Vocabulary(const TokenizerSpec& spec) : kinds_(spec.kinds) {
  for (int32_t token = 0; token < size(); ++token) {
    const absl::string_view spelling = spec.spellings[token];
    if (FramesTurns(spelling)) kinds_[token] = TokenKind::kControl;
    pieces_.Add(PieceOf(spec.alphabet, kind(token), spelling));
  }

  byte_tokens_.fill(kNoToken);
  mergeable_.reserve(size());
  const bool byte_level = spec.alphabet == Alphabet::kByteLevel;
  for (int32_t token = 0; token < size(); ++token) {
    if (kind(token) == TokenKind::kNormal) mergeable_[bytes(token)] = token;
    if (kind(token) == TokenKind::kAdded) {
      mergeable_.try_emplace(bytes(token), token);
    }
    if (bytes(token).size() == 1 &&
        kind(token) == (byte_level ? TokenKind::kNormal : TokenKind::kByte)) {
      byte_tokens_[static_cast<uint8_t>(bytes(token)[0])] = token;
    }
  }
}

}  // namespace psa::model
