#include "grammar/schema/value_grammars.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <map>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "grammar/schema/automaton.h"

namespace psa::grammar {
namespace {

// An automaton does this much work in about a second, and 300 MiB.
constexpr int64_t kBudget = 3'000'000;
// From this length on, a run of like states is written as one repeat.
constexpr int kShortestRepeat = 8;

struct DfaState {
  bool accepts = false;
  // The characters that lead to each next state.
  std::map<int, CharSet> edges;
  std::vector<int> sources;
};

// State 0 is the start. Every edge leads to a state from which a string can
// end, so a reply never meets a dead end.
using Dfa = std::vector<DfaState>;

void RemoveDeadEnds(Dfa& dfa) {
  std::vector<bool> live(dfa.size());
  std::vector<int> found;
  for (int state = 0; state < std::ssize(dfa); ++state) {
    if (dfa[state].accepts) found.push_back(state);
  }
  while (!found.empty()) {
    const int state = found.back();
    found.pop_back();
    if (live[state]) continue;
    live[state] = true;
    found.insert(found.end(), dfa[state].sources.begin(),
                 dfa[state].sources.end());
  }
  for (DfaState& state : dfa)
    std::erase_if(state.edges, [&](auto& edge) { return !live[edge.first]; });
}

// `patterns` must all be found in the value that `subject` describes.
absl::StatusOr<Dfa> BuildDfa(const std::vector<std::string>& patterns,
                             absl::string_view subject) {
  const auto error = [&](absl::string_view what) {
    return absl::InvalidArgumentError(absl::StrCat(subject, " ", what));
  };
  std::vector<PatternNode> parsed;
  for (const std::string& pattern : patterns) {
    absl::StatusOr<PatternNode> node = ParsePattern(pattern);
    if (!node.ok()) return error(node.status().message());
    parsed.push_back(*std::move(node));
  }
  int64_t budget = kBudget;
  Automaton automaton(parsed, budget);
  const std::vector<CharSet> alphabet = automaton.Alphabet();
  std::vector<Automaton::State> order = {automaton.start()};
  std::map<Automaton::State, int> numbers = {{automaton.start(), 0}};
  Dfa dfa(1);
  for (int from = 0; from < std::ssize(order) && budget >= 0; ++from) {
    dfa[from].accepts = automaton.Accepts(order[from]);
    for (const CharSet& set : alphabet) {
      const Automaton::State next = automaton.Next(order[from], set[0].first);
      const auto [entry, is_new] = numbers.try_emplace(next, order.size());
      if (is_new) order.push_back(next);
      dfa.resize(order.size());
      CharSet& edge = dfa[from].edges[entry->second];
      if (edge.empty()) dfa[entry->second].sources.push_back(from);
      edge.insert(edge.end(), set.begin(), set.end());
    }
    for (auto& [to, set] : dfa[from].edges) set = Normalize(std::move(set));
  }
  if (budget < 0) return error("is too complex");
  RemoveDeadEnds(dfa);
  if (!dfa[0].accepts && dfa[0].edges.empty()) return error("allows no value");
  return dfa;
}

std::string EbnfClass(const CharSet& set) {
  std::string text = "[";
  for (const auto [first, last] : set) {
    absl::StrAppendFormat(&text, "\\U%08x", first);
    if (last > first) absl::StrAppendFormat(&text, "-\\U%08x", last);
  }
  return text + "]";
}

// The ways to write one of `set` in a JSON string.
std::vector<std::string> JsonSpellings(const CharSet& set) {
  constexpr absl::string_view kEscaped = "\"\\\b\f\n\r\t",
                              kLetters = "\"\\bfnrt";
  std::vector<std::string> spellings;
  const CharSet plain =
      Intersection(set, Complement({{0, 0x1F}, {'"', '"'}, {'\\', '\\'}}));
  if (!plain.empty()) spellings.push_back(EbnfClass(plain));
  CharSet letters;
  for (size_t i = 0; i < kEscaped.size(); ++i) {
    if (Contains(set, kEscaped[i]))
      letters.emplace_back(kLetters[i], kLetters[i]);
  }
  if (!letters.empty()) spellings.push_back(R"("\\" )" + EbnfClass(letters));
  for (const int high : {0, 1}) {
    CharSet digits;
    for (int low = 0; low < 16; ++low) {
      const char digit = "0123456789abcdef"[low];
      if (Contains(set, 16 * high + low)) digits.emplace_back(digit, digit);
    }
    if (digits.empty()) continue;
    spellings.push_back(absl::StrCat(R"("\\" "u00" ")", high, "\" ",
                                     EbnfClass(Normalize(digits))));
  }
  return spellings;
}

// Writes a rule for each state of a DFA.
class RuleWriter {
 public:
  enum class Spelling { kJson, kRaw };

  explicit RuleWriter(Spelling spelling)
      : json_(spelling == Spelling::kJson), end_(json_ ? R"("\"")" : R"("")") {}

  std::string Write(const Dfa& dfa) {
    Refer(0);
    while (!unwritten_.empty()) {
      const int state = unwritten_.back();
      unwritten_.pop_back();
      AddRule(names_[state], Choices(dfa, state));
    }
    AddRule("root", {names_[0]});
    return text_;
  }

 private:
  void AddRule(absl::string_view name,
               const std::vector<std::string>& choices) {
    absl::StrAppend(&text_, name, " ::= ", absl::StrJoin(choices, " | "), "\n");
  }

  std::string Refer(int state) {
    const auto [entry, is_new] =
        names_.try_emplace(state, absl::StrCat("state", state));
    if (is_new) unwritten_.push_back(state);
    return entry->second;
  }

  std::vector<std::string> Spellings(const CharSet& set) const {
    return json_ ? JsonSpellings(set) : std::vector{EbnfClass(set)};
  }

  std::string Repeat(const CharSet& set, int min, int max) {
    // third_party/xgrammar.bzl lets XGrammar count the rules of this name.
    const std::string name = absl::StrCat("psa_character", repeats_++);
    AddRule(name, Spellings(set));
    return absl::StrCat(name, "{", min, ",", max, "}");
  }

  // The rest of the string as one repeat, if it is only a long run of one set.
  std::optional<std::string> AsRepeat(const Dfa& dfa, int state) {
    if (dfa[state].edges.size() != 1) return std::nullopt;
    const CharSet& set = dfa[state].edges.begin()->second;
    std::optional<int> min;
    for (int length = 0;; ++length) {
      const DfaState& here = dfa[state];
      if (min && !here.accepts) return std::nullopt;
      if (!min && here.accepts) min = length;
      if (here.edges.empty()) {
        if (length < kShortestRepeat) return std::nullopt;
        return Repeat(set, min.value_or(length), length);
      }
      const auto& [next, characters] = *here.edges.begin();
      // States are numbered breadth first, so this also ends a cycle.
      if (here.edges.size() != 1 || characters != set || next <= state)
        return std::nullopt;
      state = next;
    }
  }

  std::vector<std::string> Choices(const Dfa& dfa, int state) {
    if (const std::optional<std::string> repeat = AsRepeat(dfa, state))
      return {absl::StrCat(*repeat, " ", end_)};
    std::vector<std::string> choices;
    if (dfa[state].accepts) choices.push_back(end_);
    for (const auto& [next, set] : dfa[state].edges) {
      for (const std::string& spelling : Spellings(set))
        choices.push_back(absl::StrCat(spelling, " ", Refer(next)));
    }
    return choices;
  }

  const bool json_;
  const std::string end_;
  std::map<int, std::string> names_;
  std::vector<int> unwritten_;
  int repeats_ = 0;
  std::string text_;
};

absl::StatusOr<std::string> StringGrammar(const StringRule& rule,
                                          RuleWriter::Spelling spelling) {
  std::vector<std::string> patterns = {rule.pattern};
  std::string subject =
      absl::StrCat("the pattern `", Excerpt(patterns[0]), "`");
  if (rule.min_length > 0)
    patterns.push_back(absl::StrCat("^[^]{", rule.min_length, "}"));
  if (rule.max_length >= 0)
    patterns.push_back(absl::StrCat("^[^]{0,", rule.max_length, "}$"));
  if (patterns.size() > 1) subject += ", with its minLength and maxLength,";
  if (!rule.excluded.empty()) {
    std::string& pattern = patterns.emplace_back("^(?![^]*");
    for (const char letter : rule.excluded)
      absl::StrAppendFormat(&pattern, "\\x%02x", letter);
    pattern += ')';
  }
  PSA_ASSIGN_OR_RETURN(const Dfa dfa, BuildDfa(patterns, subject));
  return RuleWriter(spelling).Write(dfa);
}

// A pattern for the start of a number without a sign that is more than
// `magnitude`, or with `or_equal` no less.
std::string Above(double magnitude, bool or_equal) {
  std::array<char, 400> buffer;
  const std::string digits(
      buffer.data(), std::to_chars(buffer.begin(), buffer.end(), magnitude,
                                   std::chars_format::fixed)
                         .ptr);
  const size_t point = std::min(digits.find('.'), digits.size());
  // The number either has more digits before its point, or as many. Then it is
  // above if it first differs in a higher digit.
  std::vector<std::string> higher;
  std::string same;
  for (const char digit : digits) {
    if (digit != '.' && digit != '9')
      higher.push_back(absl::StrFormat("%s[%c-9]", same, digit + 1));
    absl::StrAppendFormat(&same, "[%c]", digit);
  }
  higher.push_back(or_equal ? same : same + "[.]?0*[1-9]");
  return absl::StrFormat(R"((\d{%d}|(?=\d{%d})(%s)))", point + 1, point,
                         absl::StrJoin(higher, "|"));
}

// A pattern for the numbers that are at least `bound`, where `sign` is the
// pattern that begins a positive number and `other_sign` a negative one.
std::string AtLeast(NumberBound bound, absl::string_view sign,
                    absl::string_view other_sign) {
  // A number just beyond a bound could be rounded to it when it is read.
  if (bound.exclusive && bound.value != 0)
    bound = {std::nextafter(bound.value, HUGE_VAL), false};
  const double magnitude = std::abs(bound.value);
  if (bound.value > 0 || bound.exclusive)
    return absl::StrCat("^", sign, Above(magnitude, !bound.exclusive));
  return absl::StrCat("^(?!", other_sign, Above(magnitude, false), ")");
}

}  // namespace

std::string JsonCharacterGrammar() {
  return absl::StrCat("root ::= \"\"\npsa_character ::= ",
                      absl::StrJoin(JsonSpellings(Complement({})), " | "));
}

absl::StatusOr<std::string> JsonStringGrammar(const StringRule& rule) {
  return StringGrammar(rule, RuleWriter::Spelling::kJson);
}

absl::StatusOr<std::string> RawStringGrammar(const StringRule& rule) {
  return StringGrammar(rule, RuleWriter::Spelling::kRaw);
}

absl::StatusOr<std::string> NumberGrammar(std::optional<NumberBound> low,
                                          std::optional<NumberBound> high) {
  std::vector<std::string> patterns = {R"(^-?(0|[1-9]\d*)([.]\d+)?$)"};
  if (low) patterns.push_back(AtLeast(*low, "", "-"));
  // An upper bound is a lower bound on the number with its sign reversed.
  if (high)
    patterns.push_back(AtLeast({-high->value, high->exclusive}, "-", ""));
  PSA_ASSIGN_OR_RETURN(const Dfa dfa, BuildDfa(patterns, "a number's range"));
  return RuleWriter(RuleWriter::Spelling::kRaw).Write(dfa);
}

}  // namespace psa::grammar
