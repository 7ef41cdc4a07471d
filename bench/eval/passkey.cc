#include "bench/eval/passkey.h"

#include <array>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"

namespace psa::bench {
namespace {

// Sentences vary, so that blocks differ, and hold no digits, so that small
// models can do the task when dense.
constexpr std::array kSubjects = {"The ferry",  "A heron",  "The baker",
                                  "An old dog", "The wind", "A cyclist"};
constexpr std::array kVerbs = {"passes", "circles", "reaches", "leaves",
                               "nears"};
constexpr std::array kPlaces = {"the harbour", "the mill",   "a low bridge",
                                "the orchard", "the market", "a grey tower"};
constexpr std::array kTimes = {"at dawn", "before noon", "each evening",
                               "in winter"};
// Every sentence has at least this many words, and so tokens.
constexpr int kSentenceWords = 7;

}  // namespace

Dataset MakePasskeyDataset(int cases, int tokens) {
  Dataset dataset{.name = "passkey", .task = &PasskeyTask()};
  for (int index = 0; index < cases; ++index) {
    std::mt19937 random(index);
    const auto pick = [&](const auto& words) {
      return words[random() % words.size()];
    };
    const std::string key = absl::StrCat(10000 + random() % 90000);
    Case& item = dataset.cases.emplace_back();
    item.needle =
        absl::StrCat("The secret pass key of the vault is number ", key, ". ");
    item.needle_depth = (index + 0.5) / cases;
    item.source = absl::StrFormat("depth %.0f%%", 100 * item.needle_depth);
    item.questions = {"What is the pass key?"};
    item.answers = {key};
    item.continuation = absl::StrCat(" ", key, ".");
    for (int words = 0; words < tokens; words += kSentenceWords) {
      absl::StrAppend(&item.document, pick(kSubjects), " ");
      absl::StrAppend(&item.document, pick(kVerbs), " ");
      absl::StrAppend(&item.document, pick(kPlaces), " ");
      absl::StrAppend(&item.document, pick(kTimes), ". ");
    }
  }
  return dataset;
}

}  // namespace psa::bench
