#ifndef PSA_WORKER_SAMPLING_SAMPLER_H_
#define PSA_WORKER_SAMPLING_SAMPLER_H_

#include <cstdint>
#include <deque>
#include <span>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "psa/v1/decoding.pb.h"

namespace psa::worker {

// A number in [0, 1) that depends on its arguments alone.
double UniformDraw(uint64_t seed, int position);

// Fails on logits from which no token can be drawn.
absl::Status CheckFinite(std::span<const float> logits);

// Chooses one sequence's tokens; see SamplingOptions. A choice depends on the
// logits, the tokens so far and the position, and on nothing else. A sequence
// that is recomputed has slightly other logits, since its reply is then
// prefilled, so it can go on otherwise from a close draw.
class Sampler {
 public:
  explicit Sampler(const v1::SamplingOptions& options);

  // Tells of a token in the sequence, for the penalties.
  void Observe(int32_t token, bool in_reply);

  // How many of the largest logits decide a draw; 0 if all may.
  int logits_needed() const;

  // Draws the token at `position`, and none of `banned` while there is another.
  // `allowed` is empty, or has a bit for each token. `logits` are left as they
  // were.
  int32_t Sample(std::span<float> logits, int position,
                 std::span<const int32_t> banned = {},
                 std::span<const uint32_t> allowed = {});

 private:
  struct Candidate {
    float weight;
    int32_t token;
  };

  void Adjust(std::span<float> logits);
  int32_t Draw(std::span<const float> logits, int position);
  // Keeps the fewest heaviest candidates that hold `top_p` of their weight.
  void KeepNucleus(float top_p);

  v1::SamplingOptions options_;
  bool has_penalties_;
  // The tokens that the penalties count.
  struct Count {
    int anywhere = 0;
    int in_reply = 0;
  };
  absl::flat_hash_map<int32_t, Count> counts_;
  // With `penalty_last_n`: those tokens in order, and whether in the reply.
  std::deque<std::pair<int32_t, bool>> window_;
  // The logits that Adjust changed, as they were.
  std::vector<Candidate> originals_;
  std::vector<Candidate> candidates_;
};

// The model's own log-probabilities.
class Logprobs {
 public:
  // `logits` must outlive this.
  explicit Logprobs(std::span<const float> logits);

  v1::TokenLogprob Of(int32_t token) const;
  // Likeliest first.
  std::vector<v1::TokenLogprob> Top(int count) const;

 private:
  std::span<const float> logits_;
  float log_total_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SAMPLING_SAMPLER_H_
