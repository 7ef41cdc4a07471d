#ifndef PSA_MODEL_JINJA_GLOBALS_H_
#define PSA_MODEL_JINJA_GLOBALS_H_

#include "absl/strings/string_view.h"
#include "model/jinja/call.h"

namespace psa::model::jinja {

// The functions that every template has: Jinja's dict, namespace and range, and
// raise_exception and strftime_now from transformers. Null for any other name.
const Builtin* FindGlobal(absl::string_view name);

// Fails unless `value` may be kept in a namespace.
absl::Status CheckStorable(const Value& value);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_GLOBALS_H_
