#include "model/jinja/lexer.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "model/errors.h"

namespace psa::model::jinja {
namespace {

using Kind = Token::Kind;

// A symbol comes before those that it begins with.
constexpr absl::string_view kSymbols[] = {
    "//", "**", "==", "!=", "<=", ">=", "+", "-", "*", "/", "%", "~", "<",
    ">",  "=",  ".",  ":",  "|",  ",",  "(", ")", "[", "]", "{", "}"};

class Lexer {
 public:
  explicit Lexer(absl::string_view source)
      : source_(source), rest_(source), counted_(source.data()) {}

  absl::StatusOr<std::vector<Token>> Run() {
    while (!rest_.empty()) {
      LexData();
      const int line = Line();
      if (const absl::Status status = LexTag(); !status.ok()) {
        return Locate(absl::StrCat("line ", line), status);
      }
    }
    Add(Kind::kEnd, "");
    return std::move(tokens_);
  }

 private:
  int Line() {
    line_ +=
        std::count(std::exchange(counted_, rest_.data()), rest_.data(), '\n');
    return line_;
  }

  void Add(Kind kind, absl::string_view spelling, Value value = {}) {
    tokens_.push_back({kind, Line(), std::string(spelling), std::move(value)});
  }

  char Peek(size_t ahead = 0) const {
    return ahead < rest_.size() ? rest_[ahead] : '\0';
  }

  bool Accept(absl::string_view text) {
    return absl::ConsumePrefix(&rest_, text);
  }

  absl::string_view Take(size_t size) {
    const absl::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  // Takes the text up to the next tag.
  void LexData() {
    const bool starts_line =
        rest_.data() == source_.data() || rest_.data()[-1] == '\n';
    size_t size = 0;
    while (size < rest_.size() &&
           !(Peek(size) == '{' && absl::StrContains("{%#", Peek(size + 1)))) {
      ++size;
    }
    const Text whole = FromUtf8(Take(size));
    TextView text = whole;
    if (Peek(2) == '-') {
      text = Strip(text, Ends::kRight, IsSpace);
    } else if (!rest_.empty() && Peek(1) != '{' && Peek(2) != '+') {
      const TextView unindented = Strip(text, Ends::kRight, [](Char character) {
        return IsSpace(character) && character.code != '\n';
      });
      if (unindented.empty() ? starts_line : unindented.back().code == '\n') {
        text = unindented;
      }
    }
    if (std::exchange(strip_next_, false)) {
      text = Strip(text, Ends::kLeft, IsSpace);
    }
    if (!text.empty()) Add(Kind::kData, "", Value(text));
  }

  // Takes `closer` with the sign before it, if they come next.
  bool AcceptCloser(absl::string_view closer) {
    const bool is_block = closer != "}}";
    const bool has_sign = Peek() == '-' || (is_block && Peek() == '+');
    if (!absl::StartsWith(rest_.substr(has_sign ? 1 : 0), closer)) return false;
    strip_next_ = Peek() == '-';
    Take(closer.size() + (has_sign ? 1 : 0));
    if (is_block && !has_sign) Accept("\n");
    return true;
  }

  absl::Status LexTag() {
    if (rest_.empty()) return absl::OkStatus();
    const absl::string_view opener = Take(2);
    if (!Accept("-")) Accept("+");
    if (opener == "{#") {
      while (!AcceptCloser("#}")) {
        if (Take(1).empty()) return Malformed("a comment is never closed");
      }
      return absl::OkStatus();
    }
    const absl::string_view closer = opener == "{{" ? "}}" : "%}";
    Add(Kind::kSymbol, opener);
    // The braces of nested dicts close no tag.
    int open_braces = 0;
    while (true) {
      rest_ = absl::StripLeadingAsciiWhitespace(rest_);
      if (rest_.empty()) return Malformed(opener, " is never closed");
      if (open_braces == 0 && AcceptCloser(closer)) break;
      if (Peek() == '{') ++open_braces;
      if (Peek() == '}') --open_braces;
      PSA_RETURN_IF_ERROR(LexToken());
    }
    Add(Kind::kSymbol, closer);
    return absl::OkStatus();
  }

  absl::Status LexToken() {
    if (Peek() == '"' || Peek() == '\'') return LexString();
    if (absl::ascii_isdigit(Peek())) return LexNumber();
    size_t size = 0;
    while (absl::ascii_isalnum(Peek(size)) || Peek(size) == '_') ++size;
    if (size > 0) {
      Add(Kind::kName, Take(size));
      return absl::OkStatus();
    }
    for (const absl::string_view symbol : kSymbols) {
      if (!Accept(symbol)) continue;
      Add(Kind::kSymbol, symbol);
      return absl::OkStatus();
    }
    return Malformed("unexpected character ", Quoted(Take(1)));
  }

  absl::Status LexNumber() {
    const auto skip_digits = [&](size_t at) {
      while (absl::ascii_isdigit(Peek(at)) || Peek(at) == '_') ++at;
      return at;
    };
    const size_t whole = skip_digits(0);
    size_t size = whole;
    // In `rows.0.1`, both numbers are indexes.
    if (rest_.data()[-1] != '.' && Peek(size) == '.' &&
        absl::ascii_isdigit(Peek(size + 1))) {
      size = skip_digits(size + 1);
    }
    if (absl::ascii_tolower(Peek(size)) == 'e') {
      const size_t digits =
          size + (absl::StrContains("+-", Peek(size + 1)) ? 2 : 1);
      if (absl::ascii_isdigit(Peek(digits))) size = skip_digits(digits);
    }
    const std::string number = absl::StrReplaceAll(Take(size), {{"_", ""}});
    if (int64_t value; size == whole && absl::SimpleAtoi(number, &value)) {
      Add(Kind::kLiteral, "", Value(value));
    } else if (double real; size > whole && absl::SimpleAtod(number, &real)) {
      Add(Kind::kLiteral, "", Value(real));
    } else {
      return Malformed("the number ", Quoted(number), " is out of range");
    }
    return absl::OkStatus();
  }

  absl::Status LexString() {
    const absl::string_view quote = Take(1);
    std::string text;
    while (!Accept(quote)) {
      if (rest_.empty()) return Malformed("a string is never closed");
      if (Accept("\\")) {
        PSA_RETURN_IF_ERROR(LexEscape(text));
      } else {
        absl::StrAppend(&text, Take(1));
      }
    }
    Add(Kind::kLiteral, "", Value(FromUtf8(text)));
    return absl::OkStatus();
  }

  // Python's escapes. An unknown one keeps its backslash.
  absl::Status LexEscape(std::string& text) {
    constexpr absl::string_view kLetters = "\\'\"abfnrtv";
    constexpr absl::string_view kMeanings = "\\'\"\a\b\f\n\r\t\v";
    const auto is_octal = [](char digit) {
      return digit >= '0' && digit < '8';
    };
    uint32_t code = 0;
    if (const size_t index = kLetters.find(Peek()); index < kLetters.size()) {
      Take(1);
      code = static_cast<uint8_t>(kMeanings[index]);
    } else if (const size_t width = absl::string_view("xuU").find(Peek());
               width < 3) {
      Take(1);
      if (!absl::SimpleHexAtoi(Take(2 << width), &code) || code > 0x10ffff) {
        return Malformed("a string has a bad escape");
      }
    } else if (is_octal(Peek())) {
      for (int i = 0; i < 3 && is_octal(Peek()); ++i) {
        code = code * 8 + (Take(1)[0] - '0');
      }
    } else if (Accept("\n")) {
      return absl::OkStatus();
    } else {
      code = '\\';
    }
    AppendCodePoint(code, text);
    return absl::OkStatus();
  }

  absl::string_view source_;
  absl::string_view rest_;
  // `line_` is the line that `counted_` points into.
  const char* counted_;
  int line_ = 1;
  // Whether the last tag asked for the white space after it to go.
  bool strip_next_ = false;
  std::vector<Token> tokens_;
};

}  // namespace

absl::StatusOr<std::vector<Token>> Lex(absl::string_view source) {
  const std::string lines =
      absl::StrReplaceAll(source, {{"\r\n", "\n"}, {"\r", "\n"}});
  return Lexer(absl::StripSuffix(lines, "\n")).Run();
}

}  // namespace psa::model::jinja
