#ifndef PSA_BENCH_EVAL_TASKS_QUIZ_RUN_H_
#define PSA_BENCH_EVAL_TASKS_QUIZ_RUN_H_

#include <functional>
#include <map>
#include <span>
#include <vector>

#include "absl/status/status.h"
#include "bench/eval/accuracy.h"
#include "bench/eval/prompts.h"
#include "bench/eval/tally.h"
#include "bench/eval/tasks/encoded_quiz.h"
#include "bench/setting.h"
#include "model/tokenizer.h"
#include "worker/engine/engine.h"

namespace psa::bench {

// Puts quizzes to each setting as a server would take them: the document is
// prefilled once, and each question then has a prefill and a reply of its own.
class QuizRun {
 public:
  // So many questions are answered in one batch, by every setting.
  static constexpr int kQuestionsAtOnce = 4;

  // The engines and the other two must outlive this object. The first setting
  // is dense.
  QuizRun(const Engines& engines, const model::Tokenizer& tokenizer,
          std::span<const Setting> settings);

  // `on_progress` is told the share that is done.
  absl::Status Run(const EncodedQuiz& quiz,
                   const std::function<void(double)>& on_progress);

  // The scored questions together, with each kind as a part.
  DatasetAccuracy Result() const;

 private:
  absl::Status Ask(std::span<const Start> starts,
                   std::span<const EncodedQuiz::Item> items);
  DatasetAccuracy Describe(absl::string_view name, Metric metric,
                           std::span<const Tally> tallies) const;

  const Engines engines_;
  const model::Tokenizer& tokenizer_;
  const std::span<const Setting> settings_;
  // Each vector has a tally for each setting.
  std::vector<Tally> all_;
  std::map<const Task*, std::vector<Tally>> by_task_;
  int documents_ = 0;
  double document_tokens_ = 0;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TASKS_QUIZ_RUN_H_
