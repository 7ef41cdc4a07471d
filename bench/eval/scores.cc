#include "bench/eval/scores.h"

#include <utf8proc.h>

#include <algorithm>
#include <iterator>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "base/text/utf8.h"

namespace psa::bench {
namespace {

using Word = std::u32string;
using Words = std::vector<Word>;

std::u32string CodePoints(absl::string_view text) {
  std::u32string points;
  while (!text.empty()) {
    const int32_t point = ConsumeCodePoint(text);
    if (point < 0) text.remove_prefix(1);
    points.push_back(point < 0 ? U'\uFFFD' : point);
  }
  return points;
}

// Python's str.isspace.
bool IsSpace(char32_t point) {
  const utf8proc_property_t& property = *utf8proc_get_property(point);
  return property.category == UTF8PROC_CATEGORY_ZS ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_WS ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_B ||
         property.bidi_class == UTF8PROC_BIDI_CLASS_S;
}

bool IsLetterOrNumber(char32_t point) {
  const char kind = utf8proc_category_string(point)[0];
  return kind == 'L' || kind == 'N';
}

Words SplitWords(const std::u32string& text) {
  Words words;
  for (auto end = text.begin(); end != text.end();) {
    const auto begin = std::find_if_not(end, text.end(), IsSpace);
    end = std::find_if(begin, text.end(), IsSpace);
    if (begin != end) words.emplace_back(begin, end);
  }
  return words;
}

Words NormalizedWords(absl::string_view text) {
  std::u32string plain;
  for (const char32_t point : CodePoints(text)) {
    if (point == U'\u0130') {
      // The one letter whose lower case is two code points.
      plain += U"i\u0307";
    } else if (point > 0x7F || !absl::ascii_ispunct(point)) {
      plain.push_back(utf8proc_tolower(point));
    }
  }
  for (auto end = plain.begin(); end != plain.end();) {
    const auto begin = std::find_if(end, plain.end(), IsLetterOrNumber);
    end = std::find_if_not(begin, plain.end(), IsLetterOrNumber);
    const Word word(begin, end);
    if (word == U"a" || word == U"an" || word == U"the") {
      std::fill(begin, end, U' ');
    }
  }
  return SplitWords(plain);
}

std::vector<Words> Sentences(absl::string_view text) {
  std::vector<Words> sentences;
  for (const absl::string_view part :
       absl::StrSplit(text, '.', absl::SkipEmpty())) {
    Words& words = sentences.emplace_back(SplitWords(CodePoints(part)));
    // The package takes a blank sentence for one empty word.
    if (words.empty()) words.emplace_back();
  }
  return sentences;
}

size_t DistinctWords(const std::vector<Words>& sentences) {
  std::set<Word> distinct;
  for (const Words& words : sentences) {
    distinct.insert(words.begin(), words.end());
  }
  return distinct.size();
}

// Adds the words of a longest common subsequence to `common`. Which one is
// taken changes the score, so ties fall as they do in the package.
void AddCommonWords(const Words& reference, const Words& prediction,
                    std::set<Word>& common) {
  std::vector<std::vector<int>> longest(
      reference.size() + 1, std::vector<int>(prediction.size() + 1));
  for (size_t r = 1; r <= reference.size(); ++r) {
    for (size_t p = 1; p <= prediction.size(); ++p) {
      longest[r][p] = reference[r - 1] == prediction[p - 1]
                          ? longest[r - 1][p - 1] + 1
                          : std::max(longest[r - 1][p], longest[r][p - 1]);
    }
  }
  for (size_t r = reference.size(), p = prediction.size(); r > 0 && p > 0;) {
    if (reference[r - 1] == prediction[p - 1]) {
      common.insert(reference[--r]);
      --p;
    } else if (longest[r - 1][p] > longest[r][p - 1]) {
      --r;
    } else {
      --p;
    }
  }
}

// The harmonic mean of precision and recall.
double FMeasure(size_t common, size_t predicted, size_t expected) {
  return common == 0 ? 0 : 2.0 * common / (predicted + expected);
}

// Without case or ASCII punctuation.
std::vector<std::string> PlainWords(absl::string_view text) {
  std::string plain = absl::AsciiStrToLower(text);
  std::ranges::replace_if(
      plain,
      [](char c) { return absl::ascii_ispunct(c) || absl::ascii_isspace(c); },
      ' ');
  return absl::StrSplit(plain, ' ', absl::SkipEmpty());
}

// In digits, though the text may spell out a small one. Empty if it has none.
std::string FirstNumber(absl::string_view text) {
  constexpr absl::string_view kSpelled[] = {"zero",  "one",  "two", "three",
                                            "four",  "five", "six", "seven",
                                            "eight", "nine"};
  for (const std::string& word : PlainWords(text)) {
    if (std::ranges::all_of(word, absl::ascii_isdigit)) return word;
    if (word == "once") return "1";
    if (word == "twice") return "2";
    if (const auto* found = std::ranges::find(kSpelled, word);
        found != std::end(kSpelled))
      return std::to_string(found - kSpelled);
  }
  return "";
}

double CopiedShare(absl::string_view prediction, absl::string_view passage) {
  const std::vector<std::string> given = PlainWords(prediction),
                                 wanted = PlainWords(passage);
  const auto copied = std::ranges::mismatch(wanted, given).in1 - wanted.begin();
  return copied == 0 ? 0 : 1.0 * copied / wanted.size();
}

double ScoreOne(Metric metric, absl::string_view prediction,
                absl::string_view reference) {
  switch (metric) {
    case Metric::kF1:
      return F1(prediction, reference);
    case Metric::kRougeL:
      return RougeL(prediction, reference);
    case Metric::kContains:
      return absl::StrContains(prediction, reference) ? 1 : 0;
    case Metric::kCount:
      return FirstNumber(prediction) == reference ? 1 : 0;
    case Metric::kCopy:
      return CopiedShare(prediction, reference);
    case Metric::kLength:
    case Metric::kMixed:
    case Metric::kNone:
      break;
  }
  return 0;
}

}  // namespace

double F1(absl::string_view prediction, absl::string_view reference) {
  Words predicted = NormalizedWords(prediction);
  Words expected = NormalizedWords(reference);
  std::ranges::sort(predicted);
  std::ranges::sort(expected);
  Words common;
  std::ranges::set_intersection(predicted, expected,
                                std::back_inserter(common));
  return FMeasure(common.size(), predicted.size(), expected.size());
}

double RougeL(absl::string_view prediction, absl::string_view reference) {
  const std::vector<Words> predicted = Sentences(prediction);
  const std::vector<Words> expected = Sentences(reference);
  std::set<Word> common;
  for (const Words& wanted : expected) {
    for (const Words& given : predicted) AddCommonWords(wanted, given, common);
  }
  return FMeasure(common.size(), DistinctWords(predicted),
                  DistinctWords(expected));
}

double Score(const Task& task, absl::string_view prediction,
             const std::vector<std::string>& references) {
  if (task.one_line) {
    prediction.remove_prefix(
        std::min(prediction.find_first_not_of('\n'), prediction.size()));
    prediction = prediction.substr(0, prediction.find('\n'));
  }
  double best = 0;
  for (const std::string& reference : references) {
    best = std::max(best, ScoreOne(task.metric, prediction, reference));
  }
  return best;
}

}  // namespace psa::bench
