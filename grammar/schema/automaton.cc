#include "grammar/schema/automaton.h"

#include <algorithm>

#include "base/text/utf8.h"

namespace psa::grammar {

Automaton::Automaton(std::span<const PatternNode> patterns, int64_t& budget)
    : budget_(budget) {
  const CharSet any = Complement({});
  AddCharacter(any, kMatchNode);
  Intern({});
  Intern({{kMatchNode}});
  int first = kMatchNode;
  for (const PatternNode& pattern : patterns) {
    // A match may begin at any character.
    const int search = Add({Node::Kind::kFork, Compile(pattern, kMatchNode)});
    const int skip = AddCharacter(any, search);
    nodes_[search].operand = skip;
    first = Add({Node::Kind::kLookahead, first, search});
  }
  start_ = Close({{first}}, /*at_start=*/true);
}

int Automaton::Add(Node node) {
  nodes_.push_back(node);
  return static_cast<int>(nodes_.size()) - 1;
}

int Automaton::AddCharacter(const CharSet& set, int next) {
  budget_ -= std::ssize(set);
  const auto [entry, is_new] = set_indices_.try_emplace(set, sets_.size());
  if (is_new) sets_.push_back(set);
  return Add({Node::Kind::kCharacter, next, entry->second});
}

int Automaton::Compile(const PatternNode& pattern, int next) {
  using enum PatternNode::Kind;
  if (--budget_ < 0) return next;
  const std::vector<PatternNode>& children = pattern.children;
  switch (pattern.kind) {
    case kCharacter:
      return AddCharacter(pattern.characters, next);
    case kSequence:
      for (size_t i = children.size(); i-- > 0;)
        next = Compile(children[i], next);
      return next;
    case kEither: {
      int first = Compile(children[0], next);
      for (size_t i = 1; i < children.size(); ++i)
        first = Add({Node::Kind::kFork, first, Compile(children[i], next)});
      return first;
    }
    case kRepeat:
      return CompileRepeat(pattern, next);
    case kStart:
      return Add({Node::Kind::kStart, next});
    case kLookahead:
    case kNegativeLookahead:
      return Add({pattern.kind == kLookahead ? Node::Kind::kLookahead
                                             : Node::Kind::kNegative,
                  next, Compile(children[0], kMatchNode)});
  }
  return next;
}

int Automaton::CompileRepeat(const PatternNode& repeat, int next) {
  const PatternNode& body = repeat.children[0];
  int first = next;
  if (repeat.max == PatternNode::kUnbounded) {
    first = Add({Node::Kind::kFork, next});
    const int again = Compile(body, first);
    nodes_[first].operand = again;
  }
  for (int i = repeat.min; i < repeat.max && budget_ >= 0; ++i)
    first = Add({Node::Kind::kFork, next, Compile(body, first)});
  for (int i = 0; i < repeat.min && budget_ >= 0; ++i)
    first = Compile(body, first);
  return first;
}

bool Automaton::Require(Condition condition, Thread& thread) {
  const auto [state, must_accept] = condition;
  if (state == kFailed || state == kMatched)
    return (state == kMatched) == must_accept;
  thread.conditions.insert(condition);
  return true;
}

Automaton::State Automaton::Close(std::vector<Thread> threads, bool at_start) {
  std::set<Thread> seen, waiting;
  while (!threads.empty() && budget_ >= 0) {
    Thread thread = std::move(threads.back());
    threads.pop_back();
    budget_ -= 1 + std::ssize(thread.conditions);
    if (!seen.insert(thread).second) continue;
    const Node node = nodes_[thread.node];
    bool goes_on = true;
    switch (node.kind) {
      case Node::Kind::kCharacter:
        waiting.insert(std::move(thread));
        continue;
      case Node::Kind::kFork:
        threads.push_back({node.operand, thread.conditions});
        break;
      case Node::Kind::kStart:
        goes_on = at_start;
        break;
      case Node::Kind::kLookahead:
      case Node::Kind::kNegative:
        goes_on = Require({Close({{node.operand}}, at_start),
                           node.kind == Node::Kind::kLookahead},
                          thread);
    }
    if (goes_on) threads.push_back({node.next, std::move(thread.conditions)});
  }
  return waiting.contains({kMatchNode}) ? kMatched : Intern(std::move(waiting));
}

Automaton::State Automaton::Intern(std::set<Thread> threads) {
  const auto [entry, is_new] =
      states_.try_emplace(std::move(threads), threads_.size());
  if (!is_new) return entry->second;
  const auto holds = [this](const Condition& condition) {
    return accepts_[condition.first] == condition.second;
  };
  threads_.push_back(&entry->first);
  accepts_.push_back(std::ranges::any_of(entry->first, [&](const Thread& one) {
    return one.node == kMatchNode && std::ranges::all_of(one.conditions, holds);
  }));
  return entry->second;
}

Automaton::State Automaton::Next(State state, int32_t code) {
  if (const auto known = transitions_.find({state, code});
      known != transitions_.end())
    return known->second;
  std::vector<Thread> moved;
  for (const Thread& thread : *threads_[state]) {
    if (--budget_ < 0) return kFailed;
    const Node& node = nodes_[thread.node];
    if (!Contains(sets_[node.operand], code)) continue;
    Thread next = {node.next};
    if (std::ranges::all_of(thread.conditions, [&](const Condition& old) {
          return Require({Next(old.first, code), old.second}, next);
        }))
      moved.push_back(std::move(next));
  }
  return transitions_[{state, code}] =
             Close(std::move(moved), /*at_start=*/false);
}

bool Automaton::Matches(absl::string_view text) {
  State state = start_;
  for (int32_t code; --budget_ >= 0 && (code = ConsumeCodePoint(text)) >= 0;)
    state = Next(state, code);
  return Accepts(state);
}

std::vector<CharSet> Automaton::Alphabet() {
  std::vector<CharSet> parts = {Complement({})};
  for (const CharSet& set : sets_) {
    budget_ -= std::ssize(parts);
    if (budget_ < 0) break;
    const CharSet others = Complement(set);
    for (const CharSet& part : std::exchange(parts, {})) {
      parts.push_back(Intersection(part, set));
      parts.push_back(Intersection(part, others));
    }
    std::erase(parts, CharSet());
  }
  return parts;
}

}  // namespace psa::grammar
