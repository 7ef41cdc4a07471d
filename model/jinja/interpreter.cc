#include "model/jinja/interpreter.h"

#include <algorithm>
#include <string>
#include <utility>

#include "base/status_macros.h"
#include "model/jinja/budget.h"
#include "model/jinja/call.h"
#include "model/jinja/filters.h"
#include "model/jinja/globals.h"
#include "model/jinja/methods.h"
#include "model/jinja/operators.h"
#include "model/jinja/predicates.h"
#include "model/jinja/printer.h"

namespace psa::model::jinja {

// The template, each pass of a loop and each call of a macro has a scope. An
// assignment goes to the innermost one.
struct Scope {
  const Scope* parent = nullptr;
  Variables variables;
};

namespace {

// Of statements and expressions in progress, which macros can make recursive.
constexpr int kMaxDepth = 600;
// The work of one statement or expression.
constexpr int64_t kStep = 32;

Value LookUp(const std::string& name, const Scope& innermost) {
  for (const Scope* scope = &innermost; scope; scope = scope->parent) {
    const auto found = scope->variables.find(name);
    if (found != scope->variables.end()) return found->second;
  }
  return FindGlobal(name) ? Value(Function{.name = name}) : Value();
}

absl::Status Assign(const Expression& target, const Value& value,
                    Scope& scope) {
  if (target.kind == Expression::Kind::kVariable) {
    scope.variables[target.name] = value;
    return absl::OkStatus();
  }
  if (target.kind == Expression::Kind::kAttribute) {
    const Value object = LookUp(target.operands[0].name, scope);
    if (object.type() != Value::Type::kNamespace) {
      return Malformed("cannot set an attribute of ", object.type_name());
    }
    PSA_RETURN_IF_ERROR(CheckStorable(value));
    object.attributes()[target.name] = value;
    return absl::OkStatus();
  }
  PSA_ASSIGN_OR_RETURN(const Value items, ToList(value));
  if (items.list().size() != target.operands.size()) {
    return Malformed("cannot unpack ", items.size(), " values into ",
                     target.operands.size());
  }
  for (size_t i = 0; i < target.operands.size(); ++i) {
    PSA_RETURN_IF_ERROR(Assign(target.operands[i], items.list()[i], scope));
  }
  return absl::OkStatus();
}

// The variable `loop` in the pass over items[index].
Value LoopState(const List& items, int64_t index) {
  const int64_t length = items.size();
  return Value(Dict{
      {Value("index"), Value(index + 1)},
      {Value("index0"), Value(index)},
      {Value("first"), Value(index == 0)},
      {Value("last"), Value(index == length - 1)},
      {Value("length"), Value(length)},
      {Value("revindex"), Value(length - index)},
      {Value("revindex0"), Value(length - index - 1)},
      {Value("previtem"), index > 0 ? items[index - 1] : Value()},
      {Value("nextitem"), index + 1 < length ? items[index + 1] : Value()},
  });
}

class Interpreter {
 public:
  Interpreter(int64_t input_weight, absl::Time now)
      : budget_(input_weight), now_(now) {}

  // What `block` prints.
  absl::StatusOr<Text> Capture(const Block& block, Scope& scope) {
    Text outer = std::exchange(output_, {});
    PSA_RETURN_IF_ERROR(Run(block, scope).status());
    return std::exchange(output_, std::move(outer));
  }

  // Of the statement that began last, which after an error is the one at fault.
  int line() const { return line_; }

 private:
  enum class Flow { kNext, kBreak, kContinue };

  // Every statement and expression begins with this, and lowers `depth_` again
  // unless it fails.
  absl::Status Enter() {
    if (++depth_ > kMaxDepth) return Malformed("macros recurse too deeply");
    return budget_.Spend(kStep);
  }

  absl::StatusOr<Flow> Run(const Block& block, Scope& scope) {
    for (const Statement& statement : block) {
      line_ = statement.line;
      PSA_RETURN_IF_ERROR(Enter());
      PSA_ASSIGN_OR_RETURN(const Flow flow, Execute(statement, scope));
      --depth_;
      if (flow != Flow::kNext) return flow;
    }
    return Flow::kNext;
  }

  absl::StatusOr<Flow> Execute(const Statement& statement, Scope& scope) {
    using Kind = Statement::Kind;
    PSA_ASSIGN_OR_RETURN(Value value, Evaluate(statement.value, scope));
    Scope inner{.parent = &scope};
    switch (statement.kind) {
      case Kind::kBreak:
        return Flow::kBreak;
      case Kind::kContinue:
        return Flow::kContinue;
      case Kind::kIf:
        return Run(value.truthy() ? statement.body : statement.otherwise,
                   scope);
      case Kind::kFor:
        return Loop(statement, value, scope);
      case Kind::kScope:
        return Run(statement.body, inner);
      case Kind::kPrint:
        PSA_RETURN_IF_ERROR(Print(ToText(value).text()));
        return Flow::kNext;
      case Kind::kCapture: {
        PSA_ASSIGN_OR_RETURN(Text text, Capture(statement.body, inner));
        value = Value(std::move(text));
        break;
      }
      case Kind::kMacro:
        value = Value(Function{.name = statement.target.name,
                               .macro = &statement,
                               .scope = &scope});
        break;
      case Kind::kSet:
        break;
    }
    PSA_RETURN_IF_ERROR(Assign(statement.target, value, scope));
    return Flow::kNext;
  }

  absl::Status Print(const Text& text) {
    PSA_RETURN_IF_ERROR(budget_.Allow(output_.size() + text.size()));
    Append(text, output_);
    return budget_.Spend(text.size());
  }

  absl::StatusOr<Flow> Loop(const Statement& statement, const Value& sequence,
                            const Scope& scope) {
    PSA_ASSIGN_OR_RETURN(const Value all, ToList(sequence));
    List items;
    for (const Value& item : all.list()) {
      Scope inner{.parent = &scope};
      PSA_RETURN_IF_ERROR(Assign(statement.target, item, inner));
      PSA_ASSIGN_OR_RETURN(const Value wanted,
                           Evaluate(statement.condition, inner));
      if (wanted.truthy()) items.push_back(item);
    }
    if (items.empty()) {
      Scope inner{.parent = &scope};
      return Run(statement.otherwise, inner);
    }
    for (size_t i = 0; i < items.size(); ++i) {
      Scope inner{.parent = &scope};
      const Value& state = inner.variables["loop"] = LoopState(items, i);
      PSA_RETURN_IF_ERROR(budget_.Spend(CostOfPass(state)));
      PSA_RETURN_IF_ERROR(Assign(statement.target, items[i], inner));
      PSA_ASSIGN_OR_RETURN(const Flow flow, Run(statement.body, inner));
      if (flow == Flow::kBreak) break;
    }
    return Flow::kNext;
  }

  Result Evaluate(const Expression& expression, const Scope& scope) {
    PSA_RETURN_IF_ERROR(Enter());
    PSA_ASSIGN_OR_RETURN(Value value, EvaluateLazily(expression, scope));
    PSA_RETURN_IF_ERROR(budget_.Allow(value));
    --depth_;
    return value;
  }

  // Handles the kinds that need no operands, or only some of them.
  Result EvaluateLazily(const Expression& expression, const Scope& scope) {
    using Kind = Expression::Kind;
    const std::vector<Expression>& operands = expression.operands;
    switch (expression.kind) {
      case Kind::kLiteral:
        return expression.value;
      case Kind::kVariable:
        return LookUp(expression.name, scope);
      case Kind::kAnd:
      case Kind::kOr: {
        PSA_ASSIGN_OR_RETURN(Value left, Evaluate(operands[0], scope));
        if (left.truthy() == (expression.kind == Kind::kOr)) return left;
        return Evaluate(operands[1], scope);
      }
      case Kind::kConditional: {
        PSA_ASSIGN_OR_RETURN(const Value holds, Evaluate(operands[1], scope));
        return Evaluate(operands[holds.truthy() ? 0 : 2], scope);
      }
      default: {
        List values(operands.size());
        for (size_t i = 0; i < operands.size(); ++i) {
          PSA_ASSIGN_OR_RETURN(values[i], Evaluate(operands[i], scope));
        }
        return Combine(expression, std::move(values));
      }
    }
  }

  // Handles the other kinds, given the values of their operands.
  Result Combine(const Expression& expression, List values) {
    using Kind = Expression::Kind;
    switch (expression.kind) {
      case Kind::kList:
        return Value(std::move(values));
      case Kind::kDict: {
        DictBuilder dict;
        for (size_t i = 0; i < values.size(); i += 2) {
          dict.Set(values[i], values[i + 1]);
        }
        return std::move(dict).Build();
      }
      case Kind::kNot:
        return Value(!values[0].truthy());
      case Kind::kAttribute:
      case Kind::kItem:
        // A dict is searched from its start.
        PSA_RETURN_IF_ERROR(
            budget_.Spend(values[0].is_dict() ? values[0].size() : 0));
        return expression.kind == Kind::kItem
                   ? GetItem(values[0], values[1])
                   : GetAttribute(values[0], expression.value);
      case Kind::kSlice:
        return PayFor(Slice(values[0], values[1], values[2], values[3]));
      case Kind::kOperator:
        return PayFor(
            ApplyOperator(expression.name, values[0], values[1], budget_));
      default:
        return PayFor(Invoke(expression, values));
    }
  }

  // Charges for a value that has just been made.
  Result PayFor(Result result) {
    if (result.ok()) PSA_RETURN_IF_ERROR(budget_.Spend(CostOfPass(*result)));
    return result;
  }

  // Runs a filter, a test or a function, which is values[0].
  Result Invoke(const Expression& expression, const List& values) {
    Call call{.budget = budget_, .self = values[0], .now = now_};
    for (size_t i = 1; i < values.size(); ++i) {
      const std::string& keyword = expression.operands[i].keyword;
      if (keyword.empty()) {
        call.positional.push_back(values[i]);
      } else {
        call.keywords.emplace_back(keyword, values[i]);
      }
      PSA_RETURN_IF_ERROR(budget_.Spend(CostOfPass(values[i])));
    }
    if (expression.kind == Expression::Kind::kTest) {
      return ApplyTest(expression.name, call);
    }
    if (expression.kind == Expression::Kind::kFilter) {
      // Templates ask for the length of the chat at each of its messages.
      if (expression.name != "length") {
        PSA_RETURN_IF_ERROR(budget_.Spend(CostOfPass(call.self)));
      }
      return ApplyFilter(expression.name, call);
    }
    if (values[0].type() != Value::Type::kFunction) {
      return Malformed("cannot call ", Quoted(expression.operands[0].name),
                       ", which is ", values[0].type_name());
    }
    const Function& function = values[0].function();
    if (function.macro != nullptr) return CallMacro(function, call);
    call.self = function.self;
    PSA_RETURN_IF_ERROR(budget_.Spend(CostOfPass(call.self)));
    return (call.self.defined() ? FindMethod(call.self, function.name)
                                : FindGlobal(function.name))
        ->run(call);
  }

  Result CallMacro(const Function& function, const Call& call) {
    const std::vector<Expression>& parameters = function.macro->parameters;
    Scope inner{.parent = function.scope};
    size_t used = 0;
    for (size_t i = 0; i < parameters.size(); ++i) {
      const std::string& name = parameters[i].keyword;
      Value value = call.Argument(i, name);
      if (i < call.positional.size() ||
          std::ranges::any_of(
              call.keywords,
              [&](const auto& argument) { return argument.first == name; })) {
        ++used;
      } else {
        PSA_ASSIGN_OR_RETURN(value, Evaluate(parameters[i], inner));
      }
      inner.variables[name] = std::move(value);
    }
    if (used < call.positional.size() + call.keywords.size()) {
      return Malformed("the macro ", Quoted(function.name),
                       " does not take these arguments");
    }
    const int line = line_;
    PSA_ASSIGN_OR_RETURN(Text text, Capture(function.macro->body, inner));
    line_ = line;
    return Value(std::move(text));
  }

  Budget budget_;
  const absl::Time now_;
  Text output_;
  int depth_ = 0;
  int line_ = 1;
};

}  // namespace

absl::StatusOr<Text> Render(const Block& program, Variables variables,
                            absl::Time now) {
  int64_t weight = 0;
  for (const auto& entry : variables) weight += entry.second.weight();
  Interpreter interpreter(weight, now);
  Scope scope{.variables = std::move(variables)};
  absl::StatusOr<Text> text = interpreter.Capture(program, scope);
  if (text.ok()) return text;
  return Locate(absl::StrCat("line ", interpreter.line()), text.status());
}

}  // namespace psa::model::jinja
