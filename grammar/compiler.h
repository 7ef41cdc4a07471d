#ifndef PSA_GRAMMAR_COMPILER_H_
#define PSA_GRAMMAR_COMPILER_H_

#include <cstddef>
#include <deque>
#include <memory>
#include <stop_token>
#include <string>
#include <thread>

#include "absl/status/statusor.h"
#include "base/mutex.h"
#include "grammar/lru_cache.h"
#include "grammar/vocabulary.h"

namespace psa::grammar {

// A grammar, with the tokens that each of its states allows.
struct Compiled {
  // A hash of its source.
  std::string key;
  std::string serialized;
};

// Compiles grammars one at a time, within the limits that docs/api.md lists,
// and keeps the results. Thread-safe.
class Compiler {
 public:
  using Result = absl::StatusOr<std::shared_ptr<const Compiled>>;

  class Waiter {
   public:
    virtual ~Waiter() = default;
    // InvalidArgument tells what is wrong with the grammar.
    virtual void OnCompiled(const Result& result) = 0;
  };

  // `vocabulary` must outlive this object.
  explicit Compiler(const Vocabulary& vocabulary);

  // `source` is one of XGrammar's structural tags. `waiter` hears before this
  // returns if there is nothing to wait for, and else on another thread, if it
  // still exists.
  void Compile(std::string source, const std::shared_ptr<Waiter>& waiter);

 private:
  struct Job {
    std::string key;
    std::string source;
    std::weak_ptr<Waiter> waiter;
  };

  void Work(const std::stop_token& stop);
  // Whether any request still waits for the job's grammar.
  bool IsWanted(const Job& job);
  Result Run(const Job& job, const std::stop_token& stop);

  const Vocabulary& vocabulary_;
  Mutex mutex_;
  CondVar has_job_;
  std::deque<Job> queue_ ABSL_GUARDED_BY(mutex_);
  // It has the refusals that are the grammar's own fault, and so would recur.
  LruCache<Result> cache_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_COMPILER_H_
