#include "bench/eval/tasks/quiz.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <random>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "bench/eval/tasks/sentences.h"

namespace psa::bench {
namespace {

constexpr Task kTasks[] = {
    {.name = "keys",
     .metric = Metric::kContains,
     .max_tokens = 8,
     .one_line = true},
    {.name = "hops",
     .metric = Metric::kContains,
     .max_tokens = 28,
     .one_line = true},
    {.name = "count",
     .metric = Metric::kCount,
     .max_tokens = 6,
     .one_line = true},
    {.name = "copy",
     .metric = Metric::kCopy,
     .max_tokens = 36,
     .one_line = true},
    {.name = "length", .metric = Metric::kLength, .max_tokens = 256},
};
constexpr const Task *kKeys = &kTasks[0], *kHops = &kTasks[1],
                     *kCount = &kTasks[2], *kCopy = &kTasks[3],
                     *kLength = &kTasks[4];

using Words = std::array<const char*, 24>;
constexpr Words kColours = {
    "amber", "black",  "blue", "brown", "copper", "coral",  "golden", "green",
    "grey",  "ivory",  "jade", "lemon", "lilac",  "navy",   "olive",  "orange",
    "pink",  "purple", "red",  "ruby",  "silver", "violet", "white",  "yellow"};
constexpr Words kAnimals = {
    "badger", "bear",  "camel", "crane", "deer",  "eagle", "falcon", "fox",
    "goat",   "hare",  "horse", "lion",  "moose", "mouse", "otter",  "owl",
    "panda",  "raven", "seal",  "shark", "swan",  "tiger", "whale",  "wolf"};
constexpr Words kFirstNames = {
    "Ada",  "Ben",  "Carla", "David", "Elena", "Felix", "Grace", "Hugo",
    "Ines", "Jack", "Karen", "Leo",   "Maria", "Noah",  "Olga",  "Peter",
    "Rosa", "Sam",  "Tina",  "Umar",  "Vera",  "Will",  "Yara",  "Zoe"};
constexpr Words kLastNames = {
    "Adams", "Brooks", "Clark", "Diaz",  "Evans", "Ford",  "Garcia", "Hill",
    "Ito",   "Jones",  "Khan",  "Lopez", "Meyer", "Novak", "Owens",  "Patel",
    "Quinn", "Rossi",  "Silva", "Tran",  "Vega",  "Wood",  "Young",  "Zhang"};
constexpr Words kRooms = {"attic",   "bakery", "basement", "canteen", "cellar",
                          "chapel",  "clinic", "foyer",    "gallery", "garage",
                          "garden",  "gym",    "hangar",   "kitchen", "laundry",
                          "library", "lounge", "nursery",  "office",  "pantry",
                          "sauna",   "stable", "studio",   "workshop"};
constexpr std::array kDays = {"Monday", "Tuesday",  "Wednesday", "Thursday",
                              "Friday", "Saturday", "Sunday"};
constexpr int kMostAlarms = 4;
// There is a room with alarms for so many records, while rooms last.
constexpr int kRecordsPerRoom = 8;
constexpr int kSentencesInNote = 2;
// A free reply is many times as long as the others, so fewer are asked for.
constexpr int kQuestionsPerFreeReply = 8;

// The numbers below `count`, shuffled. std::shuffle differs between libraries.
std::vector<int> Shuffled(int count, std::mt19937& random) {
  std::vector<int> numbers(count);
  std::iota(numbers.begin(), numbers.end(), 0);
  for (int i = count - 1; i > 0; --i)
    std::swap(numbers[i], numbers[random() % (i + 1)]);
  return numbers;
}

// `count` different names, each of which shares both its words with others.
// Once the pairs are used up, a number follows them.
std::vector<std::string> LookAlikes(const Words& first, const char* joint,
                                    const Words& second, int count,
                                    std::mt19937& random) {
  const int words = first.size(), pairs = words * words;
  std::vector<std::string> names;
  for (const int n : Shuffled(std::max(count, pairs), random)) {
    names.push_back(
        absl::StrCat(first[n % words], joint, second[n / words % words]));
    if (count > pairs) absl::StrAppend(&names.back(), joint, n / pairs + 1);
  }
  names.resize(count);
  return names;
}

class QuizMaker {
 public:
  QuizMaker(int seed, int records, int questions)
      : random_(seed), records_(records), questions_(questions) {}

  Quiz Make() && {
    AddLockers();
    AddAlarms();
    AddNotes();
    std::vector<absl::string_view> mixed;
    for (const int line : Shuffled(lines_.size(), random_))
      mixed.push_back(lines_[line]);
    quiz_.document = absl::StrCat("Here is a building's log.\n\n",
                                  absl::StrJoin(mixed, "\n"));
    return std::move(quiz_);
  }

 private:
  // Which of `count` things get a question.
  std::vector<int> Asked(int count, int most) {
    std::vector<int> chosen = Shuffled(count, random_);
    chosen.resize(std::min(count, most));
    return chosen;
  }

  void AddLockers() {
    const auto lockers = LookAlikes(kColours, "-", kAnimals, records_, random_);
    const auto owners =
        LookAlikes(kFirstNames, " ", kLastNames, records_, random_);
    std::vector<std::string> codes;
    for (int i = 0; i < records_; ++i) {
      codes.push_back(absl::StrCat(10000 + random_() % 90000));
      lines_.push_back(absl::StrCat("The code of locker ", lockers[i], " is ",
                                    codes[i], "."));
      lines_.push_back(
          absl::StrCat(owners[i], " owns locker ", lockers[i], "."));
    }
    for (const int i : Asked(records_, questions_)) {
      quiz_.questions.push_back(
          {kKeys, absl::StrCat("What is the code of locker ", lockers[i], "?"),
           absl::StrCat("The code of locker ", lockers[i]), codes[i]});
    }
    for (const int i : Asked(records_, questions_)) {
      quiz_.questions.push_back(
          {kHops,
           absl::StrCat("Which locker does ", owners[i],
                        " own, and what is its code? Answer in one sentence."),
           absl::StrCat(owners[i], " owns locker"), codes[i]});
    }
  }

  void AddAlarms() {
    const int rooms =
        std::clamp<int>(records_ / kRecordsPerRoom, 1, kRooms.size());
    std::vector<int> counts;
    for (int room = 0; room < rooms; ++room) {
      counts.push_back(1 + random_() % kMostAlarms);
      for (const int day : Asked(kDays.size(), counts.back())) {
        lines_.push_back(absl::StrCat("The alarm in the ", kRooms[room],
                                      " rang on ", kDays[day], "."));
      }
    }
    for (const int room : Asked(rooms, questions_)) {
      quiz_.questions.push_back(
          {kCount,
           absl::StrCat("How many times did the alarm in the ", kRooms[room],
                        " ring? Answer with a number."),
           absl::StrCat("I have counted. The number of times that the ",
                        kRooms[room], "'s alarm rang is"),
           absl::StrCat(counts[room])});
    }
  }

  void AddNotes() {
    std::vector<std::string> notes(records_);
    for (int i = 0; i < records_; ++i) {
      for (int sentence = 0; sentence < kSentencesInNote; ++sentence)
        absl::StrAppend(&notes[i], " ", RandomSentence(random_));
      lines_.push_back(absl::StrCat("Note ", i + 1, ":", notes[i]));
    }
    for (const int i : Asked(records_, questions_)) {
      quiz_.questions.push_back(
          {kCopy, absl::StrCat("Copy note ", i + 1, " word for word."),
           absl::StrCat("Note ", i + 1, ":"), notes[i]});
    }
    const int free_replies = 1 + (questions_ - 1) / kQuestionsPerFreeReply;
    for (const int i : Asked(records_, free_replies)) {
      quiz_.questions.push_back(
          {kLength, absl::StrCat("Describe the scene of note ", i + 1,
                                 " briefly, in your own words.")});
    }
  }

  std::mt19937 random_;
  const int records_, questions_;
  std::vector<std::string> lines_;
  Quiz quiz_;
};

}  // namespace

std::span<const Task> QuizTasks() { return kTasks; }

Quiz MakeQuiz(int seed, int records, int questions) {
  return QuizMaker(seed, records, questions).Make();
}

}  // namespace psa::bench
