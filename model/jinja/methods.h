// Python's methods of strings and dicts. None changes its object: the sandbox
// that templates are written for forbids that too.

#ifndef PSA_MODEL_JINJA_METHODS_H_
#define PSA_MODEL_JINJA_METHODS_H_

#include "absl/strings/string_view.h"
#include "model/jinja/call.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// Null if `self` has no such method.
const Builtin* FindMethod(const Value& self, absl::string_view name);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_METHODS_H_
