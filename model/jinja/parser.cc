#include "model/jinja/parser.h"

#include <algorithm>
#include <initializer_list>
#include <string>
#include <utility>
#include <vector>

#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "model/errors.h"
#include "model/jinja/lexer.h"

namespace psa::model::jinja {
namespace {

constexpr size_t kMaxSourceBytes = 1 << 20;
// Of blocks and brackets within each other.
constexpr int kMaxNesting = 100;
// Of an expression's tree, which a long sum makes high without any brackets.
constexpr int kMaxHeight = 200;

using Kind = Expression::Kind;
using Spellings = std::initializer_list<absl::string_view>;

Expression Literal(Value value) { return {.value = std::move(value)}; }

// A recursive-descent parser. After the first error it sees only the end of the
// template, so every rule returns at once and none needs to check.
class Parser {
 public:
  explicit Parser(std::vector<Token> tokens) : tokens_(std::move(tokens)) {}

  absl::StatusOr<Block> Run() {
    Block block = ParseBlock({});
    PSA_RETURN_IF_ERROR(status_);
    return block;
  }

 private:
  // Counts one level of nesting for as long as it lives.
  class Nested {
   public:
    explicit Nested(Parser& parser) : parser_(parser) {
      if (++parser.nesting_ > kMaxNesting) parser.Fail("nested too deeply");
    }
    ~Nested() { --parser_.nesting_; }

   private:
    Parser& parser_;
  };

  const Token& Peek(size_t ahead = 0) const {
    return tokens_[std::min(next_ + ahead, tokens_.size() - 1)];
  }
  bool AtEnd() const { return Peek().kind == Token::Kind::kEnd; }
  bool At(Spellings spellings, size_t ahead = 0) const {
    return std::ranges::count(spellings, Peek(ahead).spelling) > 0;
  }
  const Token& Take() {
    const Token& token = Peek();
    ++next_;
    return token;
  }
  bool Accept(absl::string_view spelling) {
    if (!At({spelling})) return false;
    ++next_;
    return true;
  }

  void Fail(absl::string_view problem) {
    status_.Update(Malformed("line ", Peek().line, ": ", problem));
    next_ = tokens_.size();
  }
  void FailExpecting(absl::string_view wanted) {
    std::string found = Quoted(Peek().spelling);
    if (Peek().spelling.empty()) found = AtEnd() ? "the end" : "a literal";
    Fail(absl::StrCat("expected ", wanted, ", found ", found));
  }
  void Expect(absl::string_view spelling) {
    if (!Accept(spelling)) FailExpecting(Quoted(spelling));
  }
  std::string ExpectName() {
    if (Peek().kind != Token::Kind::kName) FailExpecting("a name");
    return Take().spelling;
  }

  // Calls `parse_item` for each item up to `closer`, and takes that too.
  template <typename ParseItem>
  void ParseItems(absl::string_view closer, ParseItem parse_item) {
    while (!At({closer}) && !AtEnd()) {
      parse_item();
      if (!Accept(",")) break;
    }
    Expect(closer);
  }

  // Statements.

  // Parses the rest of a tag and the statements after it, and stops at the name
  // in a tag that is one of `enders`.
  Block ParseBody(Spellings enders) {
    Accept(":");
    Expect("%}");
    return ParseBlock(enders);
  }

  Block ParseBlock(Spellings enders) {
    const Nested nested(*this);
    Block block;
    while (!AtEnd()) {
      Statement statement{.line = Peek().line};
      if (Peek().kind == Token::Kind::kData) {
        statement.value = Literal(Take().value);
      } else if (Accept("{{")) {
        statement.value = ParseTuple(&Parser::ParseExpression);
        Expect("}}");
      } else {
        Expect("{%");
        if (At(enders)) return block;
        ParseTag(statement);
        Expect("%}");
      }
      block.push_back(std::move(statement));
    }
    if (enders.size() > 0) FailExpecting(*enders.begin());
    return block;
  }

  void ParseTag(Statement& statement) {
    if (Accept("if")) {
      ParseIf(statement);
    } else if (Accept("for")) {
      ParseFor(statement);
    } else if (Accept("set")) {
      ParseSet(statement);
    } else if (Accept("macro")) {
      ParseMacro(statement);
    } else if (Accept("generation")) {
      // Marks the assistant's part for training, and means nothing here.
      statement.kind = Statement::Kind::kScope;
      statement.body = ParseDetachedBody("endgeneration");
    } else if (in_loop_ && Accept("break")) {
      statement.kind = Statement::Kind::kBreak;
    } else if (in_loop_ && Accept("continue")) {
      statement.kind = Statement::Kind::kContinue;
    } else {
      Fail(absl::StrCat("the tag ", Quoted(Peek().spelling),
                        " is out of place or not supported"));
    }
  }

  // For a body that no `break` may leave.
  Block ParseDetachedBody(absl::string_view ender) {
    const bool was_in_loop = std::exchange(in_loop_, false);
    Block body = ParseBody({ender});
    in_loop_ = was_in_loop;
    Expect(ender);
    return body;
  }

  void ParseIf(Statement& statement) {
    statement.kind = Statement::Kind::kIf;
    statement.value = ParseTuple(&Parser::ParseOr);
    statement.body = ParseBody({"endif", "elif", "else"});
    if (Accept("elif")) {
      const Nested nested(*this);
      statement.otherwise.push_back({.line = Peek().line});
      return ParseIf(statement.otherwise.back());
    }
    if (Accept("else")) statement.otherwise = ParseBody({"endif"});
    Expect("endif");
  }

  void ParseFor(Statement& statement) {
    statement.kind = Statement::Kind::kFor;
    statement.target = ParseTuple(&Parser::ParseTarget);
    Expect("in");
    statement.value = ParseTuple(&Parser::ParseOr);
    if (Accept("if")) statement.condition = ParseExpression();
    const bool was_in_loop = std::exchange(in_loop_, true);
    statement.body = ParseBody({"endfor", "else"});
    in_loop_ = was_in_loop;
    if (Accept("else")) statement.otherwise = ParseBody({"endfor"});
    Expect("endfor");
  }

  void ParseSet(Statement& statement) {
    statement.target = ParseTuple(&Parser::ParseTarget);
    if (Accept("=")) {
      statement.kind = Statement::Kind::kSet;
      statement.value = ParseTuple(&Parser::ParseExpression);
    } else {
      statement.kind = Statement::Kind::kCapture;
      statement.body = ParseDetachedBody("endset");
    }
  }

  void ParseMacro(Statement& statement) {
    statement.kind = Statement::Kind::kMacro;
    statement.target = Node(Kind::kVariable, ExpectName());
    Expect("(");
    ParseItems(")", [&] {
      std::string name = ExpectName();
      statement.parameters.push_back(Accept("=") ? ParseExpression()
                                                 : Expression());
      statement.parameters.back().keyword = std::move(name);
    });
    statement.body = ParseDetachedBody("endmacro");
  }

  Expression ParseTarget() {
    const Nested nested(*this);
    if (Accept("(")) {
      Expression targets = ParseTuple(&Parser::ParseTarget);
      Expect(")");
      return targets;
    }
    Expression variable = Node(Kind::kVariable, ExpectName());
    if (!Accept(".")) return variable;
    return Node(Kind::kAttribute, ExpectName(), std::move(variable));
  }

  // Expressions, from the loosest binding to the tightest.

  void AddOperand(Expression& node, Expression operand) {
    node.height = std::max(node.height, operand.height + 1);
    if (node.height > kMaxHeight) Fail("an expression is too long");
    node.operands.push_back(std::move(operand));
  }

  template <typename... Operands>
  Expression Node(Kind kind, std::string name, Operands... operands) {
    Expression node{.kind = kind, .name = std::move(name)};
    (AddOperand(node, std::move(operands)), ...);
    return node;
  }

  using Rule = Expression (Parser::*)();

  // One item, or a list of several with commas between them.
  Expression ParseTuple(Rule rule) {
    Expression first = (this->*rule)();
    if (!At({","})) return first;
    Expression tuple = Node(Kind::kList, "", std::move(first));
    while (Accept(",") && !At({")", "}}", "%}"})) {
      AddOperand(tuple, (this->*rule)());
    }
    return tuple;
  }

  Expression ParseExpression() {
    const Nested nested(*this);
    Expression result = ParseOr();
    while (Accept("if")) {
      Expression condition = ParseOr();
      result =
          Node(Kind::kConditional, "", std::move(result), std::move(condition),
               Accept("else") ? ParseExpression() : Expression());
    }
    return result;
  }

  // Operators of one rank, which group from the left.
  Expression ParseChain(Kind kind, Spellings operators, Rule rule) {
    Expression left = (this->*rule)();
    while (At(operators)) {
      const std::string& name = Take().spelling;
      left = Node(kind, name, std::move(left), (this->*rule)());
    }
    return left;
  }

  Expression ParseOr() {
    return ParseChain(Kind::kOr, {"or"}, &Parser::ParseAnd);
  }
  Expression ParseAnd() {
    return ParseChain(Kind::kAnd, {"and"}, &Parser::ParseNot);
  }

  Expression ParseNot() {
    if (!Accept("not")) return ParseComparison();
    const Nested nested(*this);
    return Node(Kind::kNot, "", ParseNot());
  }

  Expression ParseComparison() { return ParseComparisonWith(ParseSum()); }

  bool AtComparison() const {
    return At({"==", "!=", "<", "<=", ">", ">=", "in"}) ||
           (At({"not"}) && At({"in"}, 1));
  }

  Expression ParseComparisonWith(Expression left) {
    if (!AtComparison()) return left;
    const Nested nested(*this);
    const bool negated = Accept("not");
    const std::string& name = Take().spelling;
    Expression result =
        Node(Kind::kOperator, name, std::move(left), ParseSum());
    // `a < b < c` is `a < b and b < c`. Copying b is safe while b is small.
    Expression middle;
    const bool chained = AtComparison();
    if (chained && result.operands[1].height > 3) {
      Fail("the middle of a chained comparison is too long");
    } else if (chained) {
      middle = result.operands[1];
    }
    if (negated) result = Node(Kind::kNot, "", std::move(result));
    if (!chained) return result;
    return Node(Kind::kAnd, "", std::move(result),
                ParseComparisonWith(std::move(middle)));
  }

  Expression ParseSum() {
    return ParseChain(Kind::kOperator, {"+", "-"}, &Parser::ParseConcatenation);
  }
  Expression ParseConcatenation() {
    return ParseChain(Kind::kOperator, {"~"}, &Parser::ParseProduct);
  }
  Expression ParseProduct() {
    return ParseChain(Kind::kOperator, {"*", "/", "//", "%"},
                      &Parser::ParsePower);
  }
  Expression ParsePower() {
    return ParseChain(Kind::kOperator, {"**"}, &Parser::ParseFiltered);
  }

  Expression ParseFiltered() {
    Expression result = ParseSigned();
    while (true) {
      if (Accept("|")) {
        result = Node(Kind::kFilter, ExpectName(), std::move(result));
        if (Accept("(")) ParseArguments(result);
      } else if (Accept("is")) {
        result = ParseTest(std::move(result));
      } else {
        return result;
      }
    }
  }

  Expression ParseTest(Expression input) {
    const bool negated = Accept("not");
    Expression test = Node(Kind::kTest, ExpectName(), std::move(input));
    if (Accept("(")) {
      ParseArguments(test);
    } else if (At({"[", "{"}) || Peek().kind == Token::Kind::kLiteral ||
               (Peek().kind == Token::Kind::kName &&
                !At({"else", "or", "and"}))) {
      AddOperand(test, ParsePostfix());
    }
    if (negated) return Node(Kind::kNot, "", std::move(test));
    return test;
  }

  Expression ParseSigned() {
    if (!At({"-", "+"})) return ParsePostfix();
    const Nested nested(*this);
    const std::string& sign = Take().spelling;
    return Node(Kind::kOperator, sign, Literal(Value(int64_t{0})),
                ParseSigned());
  }

  Expression ParsePostfix() {
    Expression result = ParsePrimary();
    while (true) {
      if (Accept("(")) {
        result = Node(Kind::kCall, "", std::move(result));
        ParseArguments(result);
      } else if (Accept("[")) {
        result = ParseSubscript(std::move(result));
      } else if (!Accept(".")) {
        return result;
      } else if (Peek().value.is_integer()) {
        result =
            Node(Kind::kItem, "", std::move(result), Literal(Take().value));
      } else {
        result = Node(Kind::kAttribute, ExpectName(), std::move(result));
        result.value = Value(FromUtf8(result.name));
      }
    }
  }

  void ParseArguments(Expression& call) {
    ParseItems(")", [&] {
      std::string keyword;
      if (At({"="}, 1)) {
        keyword = ExpectName();
        Expect("=");
      }
      AddOperand(call, ParseExpression());
      call.operands.back().keyword = std::move(keyword);
    });
  }

  Expression ParseSubscript(Expression object) {
    const auto parse_bound = [&] {
      return At({":", "]"}) ? Literal(Value(nullptr)) : ParseExpression();
    };
    Expression result = Node(Kind::kItem, "", std::move(object), parse_bound());
    if (Accept(":")) {
      result.kind = Kind::kSlice;
      AddOperand(result, parse_bound());
      AddOperand(result, Accept(":") ? parse_bound() : Literal(Value(nullptr)));
    }
    Expect("]");
    return result;
  }

  Expression ParsePrimary() {
    if (Peek().kind == Token::Kind::kLiteral) return ParseLiteral();
    if (Accept("true") || Accept("True")) return Literal(Value(true));
    if (Accept("false") || Accept("False")) return Literal(Value(false));
    if (Accept("none") || Accept("None")) return Literal(Value(nullptr));
    if (Peek().kind == Token::Kind::kName) {
      return Node(Kind::kVariable, Take().spelling);
    }
    Expression result{.kind = Kind::kList};
    if (Accept("(")) {
      if (!At({")"})) result = ParseTuple(&Parser::ParseExpression);
      Expect(")");
    } else if (Accept("[")) {
      ParseItems("]", [&] { AddOperand(result, ParseExpression()); });
    } else if (Accept("{")) {
      result.kind = Kind::kDict;
      ParseItems("}", [&] {
        AddOperand(result, ParseExpression());
        Expect(":");
        AddOperand(result, ParseExpression());
      });
    } else {
      FailExpecting("an expression");
    }
    return result;
  }

  Expression ParseLiteral() {
    if (!Peek().value.is_text()) return Literal(Take().value);
    // Strings side by side are one.
    Text text;
    while (Peek().kind == Token::Kind::kLiteral && Peek().value.is_text()) {
      Append(Take().value.text(), text);
    }
    return Literal(Value(std::move(text)));
  }

  std::vector<Token> tokens_;
  size_t next_ = 0;
  int nesting_ = 0;
  bool in_loop_ = false;
  absl::Status status_;
};

}  // namespace

absl::StatusOr<Block> Parse(absl::string_view source) {
  if (source.size() > kMaxSourceBytes) {
    return Malformed("longer than ", kMaxSourceBytes >> 20, " MiB");
  }
  if (const size_t valid = ValidUtf8Length(source); valid < source.size()) {
    return Malformed("not valid UTF-8 at byte ", valid);
  }
  PSA_ASSIGN_OR_RETURN(std::vector<Token> tokens, Lex(source));
  return Parser(std::move(tokens)).Run();
}

}  // namespace psa::model::jinja
