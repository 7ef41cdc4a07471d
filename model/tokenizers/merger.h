#ifndef PSA_MODEL_TOKENIZERS_MERGER_H_
#define PSA_MODEL_TOKENIZERS_MERGER_H_

#include <bitset>
#include <cstdint>
#include <limits>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/string_view.h"
#include "model/tokenizers/spec.h"
#include "model/tokenizers/vocabulary.h"

namespace psa::model {

// Byte-pair encoding proper: turns words into tokens by merging the most
// preferred pair of neighbours, the leftmost first, until none is left. A word
// of n bytes takes O(n log n) time. Thread-safe.
class Merger {
 public:
  // `vocabulary` must outlive this object.
  Merger(const TokenizerSpec& spec, const Vocabulary& vocabulary);

  // Appends the tokens of each word, which is valid UTF-8 and under 2 GiB. A
  // byte for which the vocabulary has no token is left out, as it was when the
  // model was trained.
  void Encode(const std::vector<absl::string_view>& words,
              std::vector<int32_t>& tokens) const;

 private:
  struct Merge {
    // The lowest goes first.
    int32_t rank = std::numeric_limits<int32_t>::max();
    // kNoToken if the pair does not merge.
    int32_t result = kNoToken;
  };
  class Chain;

  Merge FindMerge(int32_t left, int32_t right) const;
  bool CanJoin(int32_t left, int32_t right) const;

  const Vocabulary& vocabulary_;
  Alphabet alphabet_;
  bool prefer_whole_words_;
  // One of these two is empty. The key is the pair of tokens.
  absl::flat_hash_map<uint64_t, Merge> merges_;
  std::vector<float> scores_;
  // The pairs of bytes that are neighbours in some token. No merge crosses any
  // other pair, so a long word falls into short parts that merge by themselves.
  std::bitset<1 << 16> neighbours_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_MERGER_H_
