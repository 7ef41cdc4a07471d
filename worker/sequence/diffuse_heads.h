#ifndef PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_
#define PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_

#include <algorithm>
#include <vector>

namespace psa::worker {

// Tracks which of a sequence's heads spread their attention so widely that
// ranking blocks does not pay. After a few such tokens in a row a head reads
// densely, but for a trial now and then. Heads count apart in every layer, also
// where layers share their KV.
class DiffuseHeads {
 public:
  // `length` counts the token that is attending.
  bool ReadsDensely(int layer, int kv_head, int length) const {
    return layer < std::ssize(runs_) && kv_head < std::ssize(runs_[layer]) &&
           runs_[layer][kv_head] >= kTokensUntilDense &&
           length % kTokensBetweenTrials != 0;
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
      runs_.resize(std::max<size_t>(runs_.size(), layer + 1));
      runs_[layer].resize(std::max<size_t>(runs_[layer].size(), kv_head + 1));
      runs_[layer][kv_head] = diffuse ? runs_[layer][kv_head] + 1 : 0;
    }
    pending_.clear();
  }

 private:
  static constexpr double kDiffuseShare = 0.7;
  static constexpr int kTokensUntilDense = 4;
  static constexpr int kTokensBetweenTrials = 16;

  struct Observation {
    int layer, kv_head, length;
    bool diffuse;
  };

  // By layer and head: how many of its latest ranked tokens were diffuse.
  std::vector<std::vector<int>> runs_;
  std::vector<Observation> pending_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_DIFFUSE_HEADS_H_
