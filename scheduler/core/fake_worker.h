// A worker and sequences for the tests of batching and dispatching.

#ifndef PSA_SCHEDULER_CORE_FAKE_WORKER_H_
#define PSA_SCHEDULER_CORE_FAKE_WORKER_H_

#include <algorithm>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "base/prefix_hash.h"
#include "gtest/gtest.h"
#include "psa/v1/worker.pb.h"
#include "scheduler/core/batcher.h"

namespace psa::scheduler {

// A token takes one byte of the pool.
inline v1::WorkerHello Hello(int pool_bytes = 100'000, int max_sequences = 4) {
  v1::WorkerHello hello;
  hello.set_max_context(4096);
  hello.set_max_step_tokens(100);
  hello.set_max_sequences(max_sequences);
  hello.set_pool_bytes(pool_bytes);
  hello.set_bytes_per_sequence(10);
  hello.set_bytes_per_token(1);
  hello.set_caches_prefixes(true);
  return hello;
}

inline v1::WorkerHello Speculating(v1::WorkerHello hello) {
  hello.set_max_drafts(7);
  return hello;
}

inline Sequence NewSequence(int prompt_tokens, int max_tokens,
                            int32_t token = 1) {
  return {.tokens = std::vector(prompt_tokens, token),
          .max_length = prompt_tokens + max_tokens};
}

// Stands in for a model: the next token depends on every token so far.
inline int32_t NextToken(const std::vector<int32_t>& tokens) {
  uint32_t hash = 0;
  for (const int32_t token : tokens) hash = hash * 31 + token;
  return static_cast<int32_t>(hash % 50'000);
}

// The reply that a sequence must get, whatever happens to its workers.
inline std::vector<int32_t> RightReply(const Sequence& sequence) {
  std::vector<int32_t> log = sequence.tokens;
  while (std::ssize(log) < sequence.max_length) log.push_back(NextToken(log));
  return {log.begin() + std::ssize(sequence.tokens), log.end()};
}

// Runs plans as a worker does, and fails the test on one that breaks its
// limits.
class FakeWorker {
 public:
  explicit FakeWorker(v1::WorkerHello hello) : hello_(std::move(hello)) {}

  v1::StepResult Run(const v1::StepPlan& plan) {
    v1::StepResult result;
    result.set_step(plan.step());
    for (const uint64_t id : plan.releases())
      EXPECT_EQ(sequences_.erase(id), 1U);
    for (const v1::SequenceStart& start : plan.starts()) Start(start, result);
    uint32_t step_tokens = 0;
    for (const v1::SequenceInput& input : plan.inputs()) {
      step_tokens += std::max(1, input.tokens_size());
      const int depth = sequences_.at(input.sequence()).tokens.size();
      for (int i = 0; i < input.tokens_size(); ++i)
        result.set_seconds(result.seconds() + token_seconds(depth + i));
      *result.add_outputs() = Feed(input);
    }
    uint64_t bytes = 0;
    for (const auto& [id, sequence] : sequences_) {
      bytes += hello_.bytes_per_sequence() + sequence.tokens.size();
      EXPECT_LT(sequence.tokens.size(), hello_.max_context());
    }
    EXPECT_LE(bytes, hello_.pool_bytes() + hello_.tiering().tier_bytes());
    EXPECT_LE(step_tokens, hello_.max_step_tokens());
    EXPECT_LE(sequences_.size(), hello_.max_sequences());
    return result;
  }

  bool idle() const { return sequences_.empty(); }
  // The tokens that a sequence holds.
  const std::vector<int32_t>& tokens(uint64_t id) const {
    return sequences_.at(id).tokens;
  }

  // The share of its tokens' bytes that a decode step says it read.
  double read_share = 1;
  // What a prompt's token takes, at its depth.
  std::function<double(int)> token_seconds = [](int) { return 0; };

 private:
  struct State {
    std::string salt;
    std::vector<int32_t> tokens;
  };

  void Start(const v1::SequenceStart& start, v1::StepResult& result) {
    EXPECT_FALSE(sequences_.contains(start.sequence()));
    State& sequence = sequences_[start.sequence()] = {start.cache_salt()};
    for (int end = kPrefixTokens; end < start.tokens_size();
         end += kPrefixTokens) {
      const std::vector prefix(start.tokens().begin(),
                               start.tokens().begin() + end);
      if (!cache_.contains({sequence.salt, prefix})) break;
      sequence.tokens = prefix;
    }
    v1::PrefixHit& hit = *result.add_hits();
    hit.set_sequence(start.sequence());
    hit.set_cached_tokens(sequence.tokens.size());
  }

  v1::SequenceOutput Feed(const v1::SequenceInput& input) {
    auto& [salt, tokens] = sequences_.at(input.sequence());
    v1::SequenceOutput output;
    output.set_sequence(input.sequence());
    if (input.tokens().empty()) {
      tokens.push_back(NextToken(tokens));
      output.mutable_attention()->set_bytes_read(read_share * tokens.size());
    }
    for (const int32_t token : input.tokens()) {
      tokens.push_back(token);
      if (tokens.size() % kPrefixTokens == 0) cache_.emplace(salt, tokens);
    }
    if (input.sample()) output.mutable_sampled()->set_token(NextToken(tokens));
    EXPECT_LE(input.max_drafts(), hello_.max_drafts());
    const int accepted = NextToken(tokens) % (input.max_drafts() + 1);
    for (int i = 0; i < accepted; ++i) {
      tokens.push_back(NextToken(tokens));
      output.add_following()->mutable_sampled()->set_token(NextToken(tokens));
    }
    return output;
  }

  v1::WorkerHello hello_;
  std::map<uint64_t, State> sequences_;
  std::set<std::pair<std::string, std::vector<int32_t>>> cache_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_FAKE_WORKER_H_
