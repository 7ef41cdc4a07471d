// What the tests of attention share.

#ifndef PSA_KERNELS_CONFORMANCE_ATTENTION_CASES_H_
#define PSA_KERNELS_CONFORMANCE_ATTENTION_CASES_H_

#include <cmath>
#include <utility>
#include <vector>

#include "kernels/conformance/conformance.h"

namespace psa::kernels {

using Answer = TrialHead::Answer;
using Question = TrialHead::Question;

// Every size of group that has a kernel, and sizes of head that split unevenly.
inline std::vector<AttentionShape> Shapes(const std::vector<KvType>& types = {
                                              KvType::kF16, KvType::kQ8}) {
  std::vector<AttentionShape> shapes;
  for (const KvType type : types) {
    for (const auto& [size, group] :
         {std::pair(32, 1), {64, 3}, {96, 2}, {128, 7}, {256, 4}, {32, 19}}) {
      shapes.push_back(
          {{type, size}, group, 1 / std::sqrt(static_cast<float>(size))});
    }
  }
  return shapes;
}

inline testing::Message Describe(const AttentionShape& shape) {
  return testing::Message()
         << InfoOf(shape.layout.type).name << ", size "
         << shape.layout.head_size << ", group " << shape.group;
}

inline const Summary& Sketch() { return *FindSummary("sketch"); }

// The same tokens on the subject and on the reference.
struct Heads {
  Heads(Trial& subject, Trial& plain, const AttentionShape& shape,
        const TrialTokens& tokens, const Summary& summary = Sketch())
      : got(subject, shape, tokens, summary),
        expected(plain, shape, tokens, summary) {}

  // One microbatch a round, so that nothing is read past the stop.
  std::pair<Answer, Answer> Ask(Question question) const {
    const auto ask = [&](const TrialHead& head) {
      question.head = &head;
      return TrialHead::Decode({&question, 1}, kMicrobatchBlocks)[0];
    };
    return {ask(got), ask(expected)};
  }

  void ExpectAgreement(const Question& question, double tolerance) const {
    auto [a, b] = Ask(question);
    EXPECT_LT(LargestDifference(a.outputs, b.outputs), tolerance);
    EXPECT_LT(LargestDifference(a.log_mass, b.log_mass), tolerance);
    EXPECT_EQ(a.blocks_read, b.blocks_read);
    EXPECT_EQ(a.tokens_read, b.tokens_read);
    EXPECT_NEAR(a.estimated_share, b.estimated_share, 1e-4);
    // A back end may be handed blocks before it knows that it has stopped.
    a.order.resize(a.blocks_read);
    EXPECT_EQ(a.order, b.order);
  }

  TrialHead got, expected;
};

// The definition, written out: softmax(q·K * scale)·V over tokens [first, end).
inline std::vector<float> SoftmaxAttention(const TrialTokens& tokens,
                                           const float* query, int size,
                                           float scale, int first, int end) {
  std::vector<double> sums(size);
  double total = 0;
  for (int token = first; token < end; ++token) {
    double score = 0;
    for (int c = 0; c < size; ++c)
      score += query[c] * tokens.keys[token * size + c];
    const double weight = std::exp(score * scale);
    total += weight;
    for (int c = 0; c < size; ++c)
      sums[c] += weight * tokens.values[token * size + c];
  }
  for (double& sum : sums) sum /= total;
  return {sums.begin(), sums.end()};
}

inline ReadRule SkippingRows(double threshold) {
  return {.summary = &Sketch(), .threshold = threshold, .may_skip_rows = true};
}

inline ReadRule BoundingError(double error) {
  ReadRule rule = SkippingRows(0.95);
  rule.unread_weight = 0.7;
  rule.max_error = error;
  return rule;
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CONFORMANCE_ATTENTION_CASES_H_
