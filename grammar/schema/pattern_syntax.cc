#include "grammar/schema/pattern_syntax.h"

#include <algorithm>
#include <charconv>
#include <optional>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"

namespace psa::grammar {
namespace {

using Kind = PatternNode::Kind;

constexpr int32_t kFirstSurrogate = 0xD800, kFirstLowSurrogate = 0xDC00,
                  kLastSurrogate = 0xDFFF, kLastCodePoint = 0x10FFFF;
constexpr int kMaxDepth = 64;

CharSet Only(int32_t code) { return {{code, code}}; }

PatternNode Character(CharSet set) {
  return {.kind = Kind::kCharacter, .characters = Normalize(std::move(set))};
}

PatternNode Around(Kind kind, PatternNode child) {
  PatternNode node = {kind};
  node.children.push_back(std::move(child));
  return node;
}

// What \d, \w and \s stand for.
std::optional<CharSet> ClassNamed(char letter) {
  if (letter == 'd') return CharSet{{'0', '9'}};
  if (letter == 'w')
    return CharSet{{'0', '9'}, {'A', 'Z'}, {'_', '_'}, {'a', 'z'}};
  if (letter != 's') return std::nullopt;
  return CharSet{{'\t', '\r'},     {' ', ' '},       {0xA0, 0xA0},
                 {0x1680, 0x1680}, {0x2000, 0x200A}, {0x2028, 0x2029},
                 {0x202F, 0x202F}, {0x205F, 0x205F}, {0x3000, 0x3000},
                 {0xFEFF, 0xFEFF}};
}

class Parser {
 public:
  explicit Parser(absl::string_view pattern)
      : rest_(pattern), ignore_case_(Consume("(?i)")) {}

  absl::StatusOr<PatternNode> Parse() {
    PSA_ASSIGN_OR_RETURN(PatternNode node, ParseEither(0));
    if (!rest_.empty()) return Error("a `)` that closes nothing");
    return node;
  }

 private:
  static absl::Status Error(absl::string_view what) {
    return absl::InvalidArgumentError(absl::StrCat("has ", what));
  }
  static absl::Status Unsupported(absl::string_view what) {
    return Error(absl::StrCat(what, ", which is not supported"));
  }

  bool Consume(absl::string_view text) {
    return absl::ConsumePrefix(&rest_, text);
  }

  // Reads between `least` and `most` digits.
  std::optional<int32_t> ConsumeNumber(int base, size_t least, size_t most) {
    const absl::string_view digits = rest_.substr(0, most);
    uint32_t value = 0;
    const auto [end, error] =
        std::from_chars(digits.begin(), digits.end(), value, base);
    const size_t length = end - digits.begin();
    if (error != std::errc() || length < least) return std::nullopt;
    rest_.remove_prefix(length);
    return value;
  }

  absl::StatusOr<PatternNode> ParseEither(int depth) {
    if (depth > kMaxDepth) return Error("groups that are nested too deeply");
    PatternNode either = {Kind::kEither};
    do {
      PatternNode sequence = {Kind::kSequence};
      while (!rest_.empty() && rest_[0] != '|' && rest_[0] != ')') {
        PSA_ASSIGN_OR_RETURN(PatternNode atom, ParseAtom(depth));
        PSA_RETURN_IF_ERROR(ParseQuantifier(atom));
        sequence.children.push_back(std::move(atom));
      }
      either.children.push_back(std::move(sequence));
    } while (Consume("|"));
    return either;
  }

  absl::Status ParseQuantifier(PatternNode& atom) {
    int min = 0, max = PatternNode::kUnbounded;
    if (Consume("+")) {
      min = 1;
    } else if (Consume("?")) {
      max = 1;
    } else if (rest_.size() > 1 && rest_[0] == '{' &&
               (absl::ascii_isdigit(rest_[1]) || rest_[1] == ',')) {
      rest_.remove_prefix(1);
      min = ConsumeNumber(10, 1, 9).value_or(0);
      max = Consume(",") ? ConsumeNumber(10, 1, 9).value_or(max) : min;
      if (!Consume("}") || (max != PatternNode::kUnbounded && max < min))
        return Error("a wrong count in braces");
    } else if (!Consume("*")) {
      return absl::OkStatus();
    }
    // Whether a repeat is lazy does not change what matches.
    Consume("?");
    atom = Around(Kind::kRepeat, std::move(atom));
    atom.min = min;
    atom.max = max;
    return absl::OkStatus();
  }

  absl::StatusOr<PatternNode> ParseAtom(int depth) {
    if (Consume("^") || Consume("\\A")) return PatternNode{Kind::kStart};
    if (Consume("$") || Consume("\\Z") || Consume("\\z"))
      return Around(Kind::kNegativeLookahead, Character(Complement({})));
    if (Consume(".")) {
      return Character(
          Complement({{'\n', '\n'}, {'\r', '\r'}, {0x2028, 0x2029}}));
    }
    if (Consume("(")) return ParseGroup(depth);
    if (Consume("[")) return ParseClass();
    if (Consume("*") || Consume("+") || Consume("?"))
      return Error("a repeat of nothing");
    if (Consume("\\b") || Consume("\\B")) return Unsupported("a word boundary");
    PSA_ASSIGN_OR_RETURN(const CharSet set, ParseCharacter());
    return Character(WithCases(set));
  }

  absl::StatusOr<PatternNode> ParseGroup(int depth) {
    Kind kind = Kind::kSequence;
    if (Consume("?=")) {
      kind = Kind::kLookahead;
    } else if (Consume("?!")) {
      kind = Kind::kNegativeLookahead;
    } else if (Consume("?<=") || Consume("?<!")) {
      return Unsupported("a lookbehind");
    } else if (Consume("?<") || Consume("?P<")) {
      const size_t end_of_name = rest_.find('>');
      if (end_of_name == rest_.npos) return Error("a name that does not end");
      rest_.remove_prefix(end_of_name + 1);
    } else if (!Consume("?:") && Consume("?")) {
      return Unsupported("a group with flags");
    }
    PSA_ASSIGN_OR_RETURN(PatternNode inner, ParseEither(depth + 1));
    if (!Consume(")")) return Error("a `(` that is not closed");
    return Around(kind, std::move(inner));
  }

  absl::StatusOr<PatternNode> ParseClass() {
    const auto is_one = [](const CharSet& set) {
      return set.size() == 1 && set[0].first == set[0].second;
    };
    const bool negated = Consume("^");
    CharSet ranges;
    while (!Consume("]")) {
      if (rest_.empty()) return Error("a `[` that is not closed");
      PSA_ASSIGN_OR_RETURN(CharSet item, ParseCharacter());
      if (is_one(item) && !absl::StartsWith(rest_, "-]") && Consume("-")) {
        PSA_ASSIGN_OR_RETURN(const CharSet last, ParseCharacter());
        if (!is_one(last) || last < item) return Error("a wrong range");
        item[0].second = last[0].second;
      }
      ranges.insert(ranges.end(), item.begin(), item.end());
    }
    const CharSet set = WithCases(Normalize(std::move(ranges)));
    return Character(negated ? Complement(set) : set);
  }

  // A character or an escape.
  absl::StatusOr<CharSet> ParseCharacter() {
    const bool escaped = Consume("\\");
    const int32_t code = ConsumeCodePoint(rest_);
    if (code < 0) return Error("an end that comes too soon");
    const auto letter = static_cast<char>(code);
    if (!escaped || code >= 0x80 || !absl::ascii_isalnum(letter))
      return Only(code);
    if (const auto set = ClassNamed(absl::ascii_tolower(letter)))
      return absl::ascii_isupper(letter) ? Complement(*set) : *set;
    constexpr absl::string_view kControlsFromBackspace = "btnvfr";
    if (const size_t at = kControlsFromBackspace.find(letter);
        at != absl::string_view::npos)
      return Only('\b' + at);
    std::optional<int32_t> value;
    if (letter == 'x') value = ConsumeNumber(16, 2, 2);
    if (letter == 'u') value = ConsumeUnicodeEscape();
    if (letter == '0' && (rest_.empty() || !absl::ascii_isdigit(rest_[0])))
      value = 0;
    if (letter == 'c' && !rest_.empty() && absl::ascii_isalpha(rest_[0]))
      value = ConsumeCodePoint(rest_) % 32;
    if (value) return Only(*value);
    return Unsupported(absl::StrCat("the escape \\", std::string(1, letter)));
  }

  std::optional<int32_t> ConsumeUnicodeEscape() {
    if (Consume("{")) {
      const std::optional<int32_t> code = ConsumeNumber(16, 1, 6);
      return Consume("}") && code <= kLastCodePoint ? code : std::nullopt;
    }
    const std::optional<int32_t> code = ConsumeNumber(16, 4, 4);
    if (!code || *code < kFirstSurrogate || *code >= kFirstLowSurrogate)
      return code;
    const absl::string_view after_high = rest_;
    const int32_t low =
        Consume("\\u") ? ConsumeNumber(16, 4, 4).value_or(0) : 0;
    if (low >= kFirstLowSurrogate && low <= kLastSurrogate)
      return 0x10000 + ((*code - kFirstSurrogate) << 10) + (low & 0x3FF);
    rest_ = after_high;
    return code;
  }

  // Only ASCII's letters have cases here.
  CharSet WithCases(CharSet set) const {
    if (!ignore_case_) return set;
    constexpr int32_t kCaseBit = 'a' ^ 'A';
    for (const auto [first, last] : Intersection(set, {{'A', 'Z'}, {'a', 'z'}}))
      set.emplace_back(first ^ kCaseBit, last ^ kCaseBit);
    return Normalize(std::move(set));
  }

  absl::string_view rest_;
  const bool ignore_case_;
};

}  // namespace

CharSet Normalize(CharSet ranges) {
  std::ranges::sort(ranges);
  CharSet merged;
  for (const auto [first, last] : ranges) {
    if (!merged.empty() && first <= merged.back().second + 1) {
      merged.back().second = std::max(merged.back().second, last);
    } else {
      merged.emplace_back(first, last);
    }
  }
  return Intersection(
      merged, {{0, kFirstSurrogate - 1}, {kLastSurrogate + 1, kLastCodePoint}});
}

CharSet Complement(const CharSet& set) {
  CharSet gaps;
  int32_t next = 0;
  for (const auto [first, last] : set) {
    if (next < first) gaps.emplace_back(next, first - 1);
    next = last + 1;
  }
  if (next <= kLastCodePoint) gaps.emplace_back(next, kLastCodePoint);
  return Normalize(std::move(gaps));
}

CharSet Intersection(const CharSet& a, const CharSet& b) {
  CharSet both;
  for (auto i = a.begin(), j = b.begin(); i != a.end() && j != b.end();) {
    const int32_t first = std::max(i->first, j->first),
                  last = std::min(i->second, j->second);
    if (first <= last) both.emplace_back(first, last);
    ++(i->second < j->second ? i : j);
  }
  return both;
}

bool Contains(const CharSet& set, int32_t code) {
  const auto range =
      std::ranges::lower_bound(set, code, {}, &CharSet::value_type::second);
  return range != set.end() && range->first <= code;
}

absl::StatusOr<PatternNode> ParsePattern(absl::string_view pattern) {
  return Parser(pattern).Parse();
}

}  // namespace psa::grammar
