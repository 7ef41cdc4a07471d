// A generated document with many questions about it, so that one long prefill
// serves them all.

#ifndef PSA_BENCH_EVAL_TASKS_QUIZ_H_
#define PSA_BENCH_EVAL_TASKS_QUIZ_H_

#include <span>
#include <string>
#include <vector>

#include "bench/task.h"

namespace psa::bench {

// The kinds of question: "keys", "hops", "count", "copy" and "length".
std::span<const Task> QuizTasks();

struct Question {
  // One of QuizTasks.
  const Task* task = nullptr;
  std::string text;
  // How the reply is made to begin; may be empty. The token after it comes from
  // prefill and is not the answer, so that decode steps must look that up.
  std::string reply_start;
  // Empty where only the reply's length counts.
  std::string answer;
};

struct Quiz {
  std::string document;
  // Grouped by task. No two are the same.
  std::vector<Question> questions;
};

// A document with `records` lockers, owners and notes in random order, and up
// to `questions` of each kind. The same arguments give the same quiz.
Quiz MakeQuiz(int seed, int records, int questions);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TASKS_QUIZ_H_
