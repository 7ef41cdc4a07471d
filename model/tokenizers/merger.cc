#include "model/tokenizers/merger.h"

#include <functional>
#include <queue>
#include <string>
#include <tuple>

#include "absl/strings/str_cat.h"
#include "base/utf8_codec.h"

namespace psa {
namespace {

uint64_t PairOfTokens(int32_t left, int32_t right) {
  return uint64_t{static_cast<uint32_t>(left)} << 32 |
         static_cast<uint32_t>(right);
}

size_t PairOfBytes(uint8_t left, uint8_t right) { return left << 8 | right; }

}  // namespace

// The tokens of a part of a word as a linked list, with a queue of the merges
// that they allow.
class Merger::Chain {
 public:
  Chain(const Merger& merger, std::vector<int32_t>& output)
      : merger_(merger), output_(output) {}

  void Append(int32_t token) {
    if (token == kNoToken) return;
    if (!links_.empty() && !merger_.CanJoin(links_.back().token, token)) {
      Flush();
    }
    const int32_t index = links_.size();
    links_.push_back({token, index - 1, index + 1});
    Offer(index - 1);
  }

  // Makes every merge, and moves the tokens to the output.
  void Flush() {
    while (!queue_.empty()) {
      const Candidate candidate = queue_.top();
      queue_.pop();
      Apply(candidate);
    }
    for (const Link& link : links_) {
      if (link.token != kNoToken) output_.push_back(link.token);
    }
    links_.clear();
  }

 private:
  struct Link {
    // kNoToken once it has merged into the link before it.
    int32_t token;
    int32_t previous;
    int32_t next;
  };

  struct Candidate {
    Merge merge;
    int32_t index;
    // What the link and the next held. If they no longer do, this is stale.
    int32_t left;
    int32_t right;

    bool operator>(const Candidate& other) const {
      return std::tie(merge.rank, index) >
             std::tie(other.merge.rank, other.index);
    }
  };

  bool Exists(int32_t index) const {
    return index >= 0 && index < std::ssize(links_);
  }

  void Offer(int32_t index) {
    if (!Exists(index) || !Exists(links_[index].next)) return;
    const int32_t left = links_[index].token;
    const int32_t right = links_[links_[index].next].token;
    if (const std::optional<Merge> merge = merger_.FindMerge(left, right)) {
      queue_.push({*merge, index, left, right});
    }
  }

  void Apply(const Candidate& candidate) {
    Link& link = links_[candidate.index];
    if (link.token != candidate.left || !Exists(link.next)) return;
    Link& absorbed = links_[link.next];
    if (absorbed.token != candidate.right) return;
    link.token = candidate.merge.result;
    link.next = absorbed.next;
    absorbed.token = kNoToken;
    if (Exists(link.next)) links_[link.next].previous = candidate.index;
    Offer(link.previous);
    Offer(candidate.index);
  }

  const Merger& merger_;
  std::vector<int32_t>& output_;
  std::vector<Link> links_;
  std::priority_queue<Candidate, std::vector<Candidate>, std::greater<>> queue_;
};

Merger::Merger(const TokenizerSpec& spec, const Vocabulary& vocabulary)
    : vocabulary_(vocabulary),
      alphabet_(spec.alphabet),
      prefer_whole_words_(spec.prefer_whole_words),
      scores_(spec.scores) {
  merges_.reserve(spec.merges.size() / 2);
  for (size_t i = 0; i + 1 < spec.merges.size(); i += 2) {
    const std::string left = SpellingToBytes(alphabet_, spec.merges[i]);
    const std::string right = SpellingToBytes(alphabet_, spec.merges[i + 1]);
    const int32_t result = vocabulary.Find(left + right);
    if (result == kNoToken) continue;
    merges_[PairOfTokens(vocabulary.Find(left), vocabulary.Find(right))] = {
        static_cast<float>(i), result};
  }
  for (int32_t token = 0; token < vocabulary.size(); ++token) {
    const absl::string_view bytes = vocabulary.bytes(token);
    for (size_t i = 1; i < bytes.size(); ++i) {
      neighbours_.set(PairOfBytes(bytes[i - 1], bytes[i]));
    }
  }
}

bool Merger::CanJoin(int32_t left, int32_t right) const {
  return vocabulary_.kind(left) != TokenKind::kByte &&
         vocabulary_.kind(right) != TokenKind::kByte &&
         neighbours_[PairOfBytes(vocabulary_.bytes(left).back(),
                                 vocabulary_.bytes(right).front())];
}

std::optional<Merger::Merge> Merger::FindMerge(int32_t left,
                                               int32_t right) const {
  if (scores_.empty()) {
    const auto found = merges_.find(PairOfTokens(left, right));
    if (found == merges_.end()) return std::nullopt;
    return found->second;
  }
  const int32_t result = vocabulary_.Find(
      absl::StrCat(vocabulary_.bytes(left), vocabulary_.bytes(right)));
  if (result == kNoToken) return std::nullopt;
  return Merge{-scores_[result], result};
}

void Merger::Encode(const std::vector<absl::string_view>& words,
                    std::vector<int32_t>& tokens) const {
  Chain chain(*this, tokens);
  for (absl::string_view word : words) {
    const int32_t whole =
        prefer_whole_words_ ? vocabulary_.Find(word) : kNoToken;
    if (whole != kNoToken) {
      tokens.push_back(whole);
      continue;
    }
    while (!word.empty()) {
      absl::string_view character = word;
      ConsumeCodePoint(word);
      character.remove_suffix(word.size());
      const int32_t token = alphabet_ == Alphabet::kSentencePiece
                                ? vocabulary_.Find(character)
                                : kNoToken;
      if (token != kNoToken) {
        chain.Append(token);
      } else {
        for (const char byte : character) {
          chain.Append(vocabulary_.ForByte(byte));
        }
      }
    }
    chain.Flush();
  }
}

}  // namespace psa
