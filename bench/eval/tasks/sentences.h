#ifndef PSA_BENCH_EVAL_TASKS_SENTENCES_H_
#define PSA_BENCH_EVAL_TASKS_SENTENCES_H_

#include <random>
#include <string>

namespace psa::bench {

// Every sentence has at least this many words, and so tokens.
inline constexpr int kSentenceWords = 7;

// A made-up sentence with its full stop. Sentences vary, so that blocks differ,
// and hold no digits, so that small models can find a number among them.
std::string RandomSentence(std::mt19937& random);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TASKS_SENTENCES_H_
