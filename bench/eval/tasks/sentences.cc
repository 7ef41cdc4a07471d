#include "bench/eval/tasks/sentences.h"

#include <array>

#include "absl/strings/str_cat.h"

namespace psa::bench {
namespace {

constexpr std::array kSubjects = {"The ferry",  "A heron",  "The baker",
                                  "An old dog", "The wind", "A cyclist"};
constexpr std::array kVerbs = {"passes", "circles", "reaches", "leaves",
                               "nears"};
constexpr std::array kPlaces = {"the harbour", "the mill",   "a low bridge",
                                "the orchard", "the market", "a grey tower"};
constexpr std::array kTimes = {"at dawn", "before noon", "each evening",
                               "in winter"};

}  // namespace

std::string RandomSentence(std::mt19937& random) {
  std::string sentence;
  const auto add = [&](const auto& words, const char* end) {
    absl::StrAppend(&sentence, words[random() % words.size()], end);
  };
  add(kSubjects, " ");
  add(kVerbs, " ");
  add(kPlaces, " ");
  add(kTimes, ".");
  return sentence;
}

}  // namespace psa::bench
