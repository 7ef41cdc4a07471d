// The syntax tree of a template.

#ifndef PSA_MODEL_JINJA_SYNTAX_H_
#define PSA_MODEL_JINJA_SYNTAX_H_

#include <string>
#include <vector>

#include "model/jinja/value.h"

namespace psa::model::jinja {

struct Expression {
  // Each comment lists the operands.
  enum class Kind {
    kLiteral,      // none; it is `value`
    kVariable,     // none; it is `name`
    kList,         // the items
    kDict,         // key, value, key, value...
    kAttribute,    // the object; the attribute is `name`, and `value` too
    kItem,         // the object, the key
    kSlice,        // the object, start, stop, step
    kCall,         // the function, the arguments
    kFilter,       // the input, the arguments; the filter is `name`
    kTest,         // the input, the arguments; the test is `name`
    kNot,          // one
    kAnd,          // two
    kOr,           // two
    kOperator,     // two; the operator is `name`
    kConditional,  // the value if true, the condition, the value if false
  };

  Kind kind = Kind::kLiteral;
  std::string name;
  Value value;
  std::vector<Expression> operands;
  // If this is a keyword argument, its keyword.
  std::string keyword;
  // The number of levels below this one.
  int height = 0;
};

struct Statement;
using Block = std::vector<Statement>;

struct Statement {
  enum class Kind {
    kPrint,    // {{ value }}, or plain text
    kIf,       // if value: body, else otherwise
    kFor,      // for target in value if condition: body, else otherwise
    kSet,      // set target = value
    kCapture,  // set target: body, endset
    kMacro,    // macro target(parameters): body
    kScope,    // body, with variables of its own
    kBreak,
    kContinue,
  };

  Kind kind = Kind::kPrint;
  int line = 0;
  // A variable, an attribute of one, or a list of targets.
  Expression target;
  Expression value;
  Expression condition = {.value = Value(true)};
  // Each is a default value, with the parameter's name as its keyword.
  std::vector<Expression> parameters;
  Block body;
  Block otherwise;
};

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_SYNTAX_H_
