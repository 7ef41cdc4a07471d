#include "model/tokenizers/bpe_tokenizer.h"

#include <algorithm>
#include <bitset>
#include <ranges>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "model/errors.h"
#include "model/tokenizers/merger.h"
#include "model/tokenizers/nfc.h"
#include "model/tokenizers/splitter.h"
#include "model/tokenizers/vocabulary.h"

namespace psa::model {
namespace {

constexpr size_t kMaxTextBytes = size_t{1} << 29;

// Finds added and control tokens by their spelling, in a trie.
class AddedTokens {
 public:
  struct Match {
    int32_t token = kNoToken;
    size_t size = 0;
  };

  explicit AddedTokens(bool match_space_sign)
      : match_space_sign_(match_space_sign) {
    first_bytes_[static_cast<uint8_t>(kSentencePieceSpace[0])] =
        match_space_sign;
  }

  void Add(absl::string_view spelling, int32_t token, bool control) {
    if (spelling.empty()) return;
    const std::string bytes =
        match_space_sign_ ? SpellingToBytes(Alphabet::kSentencePiece, spelling)
                          : std::string(spelling);
    first_bytes_.set(static_cast<uint8_t>(bytes[0]));
    int32_t node = 0;
    for (const char byte : bytes) {
      const auto [edge, is_new] =
          edges_.try_emplace({node, byte}, nodes_.size());
      if (is_new) nodes_.emplace_back();
      node = edge->second;
    }
    nodes_[node] = {token, control};
  }

  // The longest token that `text` begins with. A control token counts only if
  // it has at most `longest_control` bytes.
  Match MatchStart(absl::string_view text, size_t longest_control) const {
    Match match;
    if (!first_bytes_[static_cast<uint8_t>(text[0])]) return match;
    int32_t node = 0;
    for (size_t size = 0; size < text.size();) {
      const bool is_sign =
          match_space_sign_ &&
          absl::StartsWith(text.substr(size), kSentencePieceSpace);
      const auto edge = edges_.find({node, is_sign ? ' ' : text[size]});
      size += is_sign ? kSentencePieceSpace.size() : 1;
      if (edge == edges_.end()) break;
      node = edge->second;
      const auto [token, control] = nodes_[node];
      if (token != kNoToken && (!control || size <= longest_control)) {
        match = {token, size};
      }
    }
    return match;
  }

 private:
  struct Node {
    int32_t token = kNoToken;
    bool control = false;
  };

  bool match_space_sign_;
  std::bitset<256> first_bytes_;
  std::vector<Node> nodes_ = {Node()};
  absl::flat_hash_map<std::pair<int32_t, char>, int32_t> edges_;
};

class BpeTokenizer final : public Tokenizer {
 public:
  BpeTokenizer(const TokenizerSpec& spec, std::vector<Splitter> splitters)
      : vocabulary_(spec),
        merger_(spec, vocabulary_),
        added_tokens_(spec.added_tokens_match_space_sign),
        splitters_(std::move(splitters)),
        alphabet_(spec.alphabet),
        normalize_to_nfc_(spec.normalize_to_nfc),
        space_prefix_(spec.space_prefix),
        prefix_doubles_space_(spec.prefix_doubles_space),
        bos_(spec.bos),
        eos_(spec.eos),
        add_bos_(spec.add_bos && spec.bos),
        end_tokens_(spec.end_tokens) {
    if (eos_) end_tokens_.push_back(*eos_);
    for (int32_t token = 0; token < vocabulary_.size(); ++token) {
      if (!IsAdded(token)) continue;
      const absl::string_view spelling = spec.spellings[token];
      // A match must not cut a character in two.
      if (ValidUtf8Length(spelling) < spelling.size()) continue;
      added_tokens_.Add(spelling, token, IsControl(token));
      if (std::ranges::count(kEndOfTurnSpellings, spelling) > 0) {
        end_tokens_.push_back(token);
      }
    }
    // In gpt-oss, <|end|> only parts a reply's thoughts from its answer.
    const auto spelled = [&](absl::string_view spelling) {
      return [&, spelling](int32_t token) {
        return vocabulary_.contains(token) &&
               vocabulary_.bytes(token) == spelling;
      };
    };
    if (std::ranges::any_of(end_tokens_, spelled("<|return|>")))
      std::erase_if(end_tokens_, spelled("<|end|>"));
    // In Muse Glimmer <|eom|> does, and it stands between calls.
    if (std::ranges::any_of(end_tokens_, spelled("<|eot|>")) &&
        std::ranges::any_of(std::views::iota(0, vocabulary_.size()),
                            spelled("<|message|>")))
      std::erase_if(end_tokens_, spelled("<|eom|>"));
  }

  absl::StatusOr<std::vector<int32_t>> Encode(
      absl::string_view text, const EncodeOptions& options) const override {
    if (text.size() > kMaxTextBytes) {
      return Malformed("the text is longer than ", kMaxTextBytes >> 20, " MiB");
    }
    if (const size_t valid = ValidUtf8Length(text); valid < text.size()) {
      return Malformed("the text is not valid UTF-8 at byte ", valid);
    }
    std::vector<int32_t> tokens;
    std::span<const ByteRange> plain = options.plain_ranges;
    size_t run = 0;
    for (size_t at = 0; at < text.size();) {
      while (!plain.empty() && plain[0].end <= at) plain = plain.subspan(1);
      const size_t next_plain =
          plain.empty() ? text.size() : std::max(plain[0].begin, at);
      const AddedTokens::Match match = added_tokens_.MatchStart(
          text.substr(at), options.parse_control ? next_plain - at : 0);
      if (match.token == kNoToken) {
        ++at;
        continue;
      }
      PSA_RETURN_IF_ERROR(
          EncodeRun(text.substr(run, at - run), run == 0, tokens));
      tokens.push_back(match.token);
      at += match.size;
      run = at;
    }
    PSA_RETURN_IF_ERROR(EncodeRun(text.substr(run), run == 0, tokens));
    if (options.add_bos && add_bos_ && (tokens.empty() || tokens[0] != *bos_)) {
      tokens.insert(tokens.begin(), *bos_);
    }
    return tokens;
  }

  absl::string_view Piece(int32_t token) const override {
    return vocabulary_.contains(token) ? vocabulary_.bytes(token) : "";
  }

  std::string Decode(std::span<const int32_t> tokens) const override {
    std::string text;
    bool prefixed = space_prefix_ != SpacePrefix::kNone;
    for (size_t i = 0; i < tokens.size(); ++i) {
      absl::string_view piece = Piece(tokens[i]);
      if (IsAdded(tokens[i])) {
        prefixed = space_prefix_ == SpacePrefix::kEveryRun ||
                   (prefixed && i == 0 && tokens[i] == bos_);
      } else if (std::exchange(prefixed, false)) {
        absl::ConsumePrefix(&piece, " ");
      }
      absl::StrAppend(&text, piece);
    }
    return text;
  }

  bool IsControl(int32_t token) const override {
    return HasKind(token, TokenKind::kControl);
  }
  bool EndsGeneration(int32_t token) const override {
    return std::ranges::count(end_tokens_, token) > 0;
  }
  std::optional<int32_t> bos() const override { return bos_; }
  std::optional<int32_t> eos() const override { return eos_; }

 private:
  bool HasKind(int32_t token, TokenKind kind) const {
    return vocabulary_.contains(token) && vocabulary_.kind(token) == kind;
  }
  bool IsAdded(int32_t token) const {
    return IsControl(token) || HasKind(token, TokenKind::kAdded);
  }

  // Encodes text that has no added token in it.
  absl::Status EncodeRun(absl::string_view run, bool first,
                         std::vector<int32_t>& tokens) const {
    if (run.empty()) return absl::OkStatus();
    std::string text = normalize_to_nfc_ ? ToNfc(run) : std::string(run);
    // SentencePiece cannot tell its own sign for a space from a space.
    if (alphabet_ == Alphabet::kSentencePiece) {
      text = SpellingToBytes(alphabet_, text);
    }
    if ((space_prefix_ == SpacePrefix::kEveryRun ||
         (space_prefix_ == SpacePrefix::kFirstRun && first)) &&
        (prefix_doubles_space_ || !absl::StartsWith(text, " "))) {
      text.insert(0, " ");
    }
    std::vector<absl::string_view> words = {text};
    for (const Splitter& splitter : splitters_) {
      PSA_ASSIGN_OR_RETURN(words, splitter.Split(words));
    }
    merger_.Encode(words, tokens);
    return absl::OkStatus();
  }

  Vocabulary vocabulary_;
  Merger merger_;
  AddedTokens added_tokens_;
  std::vector<Splitter> splitters_;
  Alphabet alphabet_;
  bool normalize_to_nfc_;
  SpacePrefix space_prefix_;
  bool prefix_doubles_space_;
  std::optional<int32_t> bos_;
  std::optional<int32_t> eos_;
  bool add_bos_;
  std::vector<int32_t> end_tokens_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Tokenizer>> MakeBpeTokenizer(
    const TokenizerSpec& spec) {
  const size_t size = spec.spellings.size();
  if (!spec.scores.empty() && spec.scores.size() != size) {
    return Malformed("there are ", spec.scores.size(), " scores for ", size,
                     " tokens");
  }
  for (const std::optional<int32_t> token : {spec.bos, spec.eos}) {
    if (token && static_cast<size_t>(*token) >= size) {
      return Malformed("the BOS or EOS token, ", *token,
                       ", is not among the vocabulary's ", size);
    }
  }
  std::vector<Splitter> splitters;
  for (const std::string& pattern : spec.split_patterns) {
    PSA_ASSIGN_OR_RETURN(splitters.emplace_back(), Splitter::Compile(pattern));
  }
  return std::make_unique<BpeTokenizer>(spec, std::move(splitters));
}

}  // namespace psa::model
