#ifndef PSA_GRAMMAR_SCHEMA_AUTOMATON_H_
#define PSA_GRAMMAR_SCHEMA_AUTOMATON_H_

#include <compare>
#include <cstdint>
#include <map>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "absl/strings/string_view.h"
#include "grammar/schema/pattern_syntax.h"

namespace psa::grammar {

// A deterministic automaton for the strings in which each of some patterns is
// found. Its states are sets of the threads of a Thompson automaton, and are
// made as they are reached. A thread that has passed a lookahead carries that
// lookahead's own state along as a condition, until the text decides it.
//
// Patterns can take exponential work, so all work is charged to `budget`. Once
// that is negative, the results mean nothing.
class Automaton {
 public:
  using State = int;

  // `budget` must outlive this object.
  Automaton(std::span<const PatternNode> patterns, int64_t& budget);

  State start() const { return start_; }
  State Next(State state, int32_t code);
  // Whether a string may end in `state`.
  bool Accepts(State state) const { return accepts_[state]; }
  bool Matches(absl::string_view text);

  // Divides all characters into sets within which no pattern tells them apart.
  std::vector<CharSet> Alphabet();

 private:
  // A state that must accept the rest of the string, or with false must not.
  using Condition = std::pair<State, bool>;
  struct Thread {
    int node;
    std::set<Condition> conditions;
    auto operator<=>(const Thread&) const = default;
  };
  struct Node {
    enum class Kind { kCharacter, kFork, kStart, kLookahead, kNegative };
    Kind kind;
    int next;
    // A fork's other branch, a lookahead's first node, or an index of `sets_`.
    int operand = 0;
  };

  // The node that follows a match, and takes any rest of the string.
  static constexpr int kMatchNode = 0;
  // The states that accept no rest of the string, and every rest.
  static constexpr State kFailed = 0, kMatched = 1;

  // Each adds nodes that go on to `next`, and returns the first.
  int Add(Node node);
  int AddCharacter(const CharSet& set, int next);
  int Compile(const PatternNode& pattern, int next);
  int CompileRepeat(const PatternNode& repeat, int next);

  // Returns false if `condition` can no longer hold.
  static bool Require(Condition condition, Thread& thread);
  // Follows `threads` as far as they go without a character.
  State Close(std::vector<Thread> threads, bool at_start);
  State Intern(std::set<Thread> threads);

  int64_t& budget_;
  std::vector<Node> nodes_;
  std::vector<CharSet> sets_;
  std::map<CharSet, int> set_indices_;
  std::map<std::set<Thread>, State> states_;
  // For each state, its key in `states_` and whether it accepts.
  std::vector<const std::set<Thread>*> threads_;
  std::vector<bool> accepts_;
  std::map<std::pair<State, int32_t>, State> transitions_;
  State start_ = kFailed;
};

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_SCHEMA_AUTOMATON_H_
