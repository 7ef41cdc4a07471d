#include "bench/eval/tasks/passkey.h"

#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "bench/eval/tasks/sentences.h"

namespace psa::bench {

Dataset MakePasskeyDataset(int cases, int tokens) {
  Dataset dataset{.name = "passkey", .task = &PasskeyTask()};
  for (int index = 0; index < cases; ++index) {
    std::mt19937 random(index);
    const std::string key = absl::StrCat(10000 + random() % 90000);
    Case& item = dataset.cases.emplace_back();
    item.needle =
        absl::StrCat("The secret pass key of the vault is number ", key, ". ");
    item.needle_depth = (index + 0.5) / cases;
    item.source = absl::StrFormat("depth %.0f%%", 100 * item.needle_depth);
    item.questions = {"What is the pass key?"};
    item.answers = {key};
    item.continuation = absl::StrCat(" ", key, ".");
    for (int words = 0; words < tokens; words += kSentenceWords)
      absl::StrAppend(&item.document, RandomSentence(random), " ");
  }
  return dataset;
}

}  // namespace psa::bench
