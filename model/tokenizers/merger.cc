#include "model/tokenizers/merger.h"

#include <bit>
#include <functional>
#include <queue>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/utf8.h"

namespace psa::model {
namespace {

uint64_t PairOfTokens(int32_t left, int32_t right) {
  return uint64_t{static_cast<uint32_t>(left)} << 32 |
         static_cast<uint32_t>(right);
}

size_t PairOfBytes(uint8_t left, uint8_t right) { return left << 8 | right; }

// Higher scores get lower ranks. The bits of a float order it by magnitude.
int32_t RankOfScore(float score) {
  const int32_t magnitude = std::bit_cast<int32_t>(score) & 0x7fffffff;
  return score < 0 ? magnitude : -magnitude;
}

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
      const auto [rank, index] = queue_.top();
      queue_.pop();
      // An entry goes stale when its link, or the next one, merges otherwise.
      if (links_[index].merge.rank == rank) Apply(index);
    }
    for (const Link& link : links_) {
      if (link.token != kNoToken) output_.push_back(link.token);
    }
    links_.clear();
  }

 private:
  struct Link {
    // kNoToken once it has merged into the link before it.
    int32_t token = kNoToken;
    int32_t previous = -1;
    int32_t next = -1;
    // With the next link.
    Merge merge;
  };

  // A merge's rank, and its link.
  using Entry = std::pair<int32_t, int32_t>;

  bool Exists(int32_t index) const {
    return index >= 0 && index < std::ssize(links_);
  }

  void Offer(int32_t index) {
    if (!Exists(index)) return;
    Link& link = links_[index];
    link.merge = Exists(link.next)
                     ? merger_.FindMerge(link.token, links_[link.next].token)
                     : Merge();
    if (link.merge.result != kNoToken) queue_.emplace(link.merge.rank, index);
  }

  void Apply(int32_t index) {
    Link& link = links_[index];
    link.token = link.merge.result;
    link.next = std::exchange(links_[link.next], Link()).next;
    if (Exists(link.next)) links_[link.next].previous = index;
    Offer(link.previous);
    Offer(index);
  }

  const Merger& merger_;
  std::vector<int32_t>& output_;
  std::vector<Link> links_;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue_;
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
        static_cast<int32_t>(i), result};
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

Merger::Merge Merger::FindMerge(int32_t left, int32_t right) const {
  if (scores_.empty()) {
    const auto found = merges_.find(PairOfTokens(left, right));
    if (found == merges_.end()) return {};
    return found->second;
  }
  const int32_t result = vocabulary_.Find(
      absl::StrCat(vocabulary_.bytes(left), vocabulary_.bytes(right)));
  if (result == kNoToken) return {};
  return {RankOfScore(scores_[result]), result};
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

}  // namespace psa::model
