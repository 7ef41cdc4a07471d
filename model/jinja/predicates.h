#ifndef PSA_MODEL_JINJA_PREDICATES_H_
#define PSA_MODEL_JINJA_PREDICATES_H_

#include "absl/strings/string_view.h"
#include "model/jinja/call.h"

namespace psa::model::jinja {

// Runs one of Jinja's tests, as in `value is name(arguments)`.
Result ApplyTest(absl::string_view name, const Call& call);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_PREDICATES_H_
