#ifndef PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_
#define PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_

#include <algorithm>
#include <vector>

#include "base/prefix_hash.h"

namespace psa::worker {

// Tracks which of a sequence's heads spread their attention so widely that
// ranking blocks does not pay. After a few such tokens in a row a head reads
// densely, but for a trial now and then. Heads count apart in every layer, also
// where layers share their KV.
//
// A head changes its way only at the end of a block. The rows of a decode lie
// in one block, so a row's result does not depend on which rows share its step.
class DiffuseHeads {
 public:
  // `length` counts the token that is attending.
  bool ReadsDensely(int layer, int kv_head, int length) const {
    return layer < std::ssize(heads_) && kv_head < std::ssize(heads_[layer]) &&
           heads_[layer][kv_head].dense && length % kTokensBetweenTrials != 0;
  }

  // Notes how many tokens a head read after ranking. It counts from Commit on.
  void Observe(int layer, int kv_head, int length, int tokens_read) {
    pending_.push_back(
        {layer, kv_head, length, tokens_read > kDiffuseShare * length});
  }

  // Forgets what was observed of tokens beyond `length`.
  void Commit(int length) {
    for (const auto& [layer, kv_head, at, diffuse] : pending_) {
      if (at > length) continue;
      heads_.resize(std::max<size_t>(heads_.size(), layer + 1));
      heads_[layer].resize(std::max<size_t>(heads_[layer].size(), kv_head + 1));
      Head& head = heads_[layer][kv_head];
      head.run = diffuse ? head.run + 1 : 0;
    }
    pending_.clear();
    if (length % kPrefixTokens != 0) return;
    for (std::vector<Head>& layer : heads_) {
      for (Head& head : layer) head.dense = head.run >= kTokensUntilDense;
    }
  }

 private:
  static constexpr double kDiffuseShare = 0.7;
  static constexpr int kTokensUntilDense = 4;
  static constexpr int kTokensBetweenTrials = 16;

  struct Observation {
    int layer, kv_head, length;
    bool diffuse;
  };

  struct Head {
    // How many of its latest ranked tokens were diffuse.
    int run = 0;
    bool dense = false;
  };

  // By layer and KV head.
  std::vector<std::vector<Head>> heads_;
  std::vector<Observation> pending_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_
