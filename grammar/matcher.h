#ifndef PSA_GRAMMAR_MATCHER_H_
#define PSA_GRAMMAR_MATCHER_H_

#include <cstdint>
#include <memory>
#include <span>

#include "absl/status/statusor.h"
#include "grammar/vocabulary.h"
#include "psa/v1/worker.pb.h"

namespace psa::grammar {

// Follows one reply through its grammar.
class Matcher {
 public:
  virtual ~Matcher() = default;

  // Whether the grammar is still being read, which NextTokens would wait for.
  virtual bool loading() const = 0;

  // Tells of the reply's next token. Never blocks.
  virtual void Accept(int32_t token) = 0;

  // A bit for each token that may come next, valid until the next call. Fails
  // if none may, or if the grammar is so ambiguous that it holds up the batch.
  virtual absl::StatusOr<std::span<const uint32_t>> NextTokens() = 0;
};

// Makes matchers, and keeps the grammars that it has read.
class MatcherFactory {
 public:
  // `vocabulary` must outlive the result and its matchers.
  static std::unique_ptr<MatcherFactory> Create(const Vocabulary& vocabulary);

  virtual ~MatcherFactory() = default;

  // Another thread reads the grammar, while the prompt is prefilled.
  virtual std::unique_ptr<Matcher> NewMatcher(const v1::Grammar& grammar) = 0;
};

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_MATCHER_H_
