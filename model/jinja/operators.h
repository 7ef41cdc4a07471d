// Python's operators, with Jinja's rules for undefined values.

#ifndef PSA_MODEL_JINJA_OPERATORS_H_
#define PSA_MODEL_JINJA_OPERATORS_H_

#include "absl/strings/string_view.h"
#include "model/jinja/budget.h"
#include "model/jinja/call.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// `symbol` is an arithmetic operator, a comparison, "~" or "in". Integers have
// 64 bits, and to overflow is an error.
Result ApplyOperator(absl::string_view symbol, const Value& left,
                     const Value& right, Budget& budget);

// object[key] and object.key. Each falls back on the other, so they differ only
// where a dict has a key with the name of a method. What is missing is
// undefined, but to look inside an undefined value is an error.
Result GetItem(const Value& object, const Value& key);
Result GetAttribute(const Value& object, const Value& key);

// object[start:stop:step], where a bound that is left out is none.
Result Slice(const Value& object, const Value& start, const Value& stop,
             const Value& step);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_OPERATORS_H_
