#ifndef PSA_MODEL_JINJA_FILTERS_H_
#define PSA_MODEL_JINJA_FILTERS_H_

#include "absl/strings/string_view.h"
#include "model/jinja/call.h"

namespace psa::model::jinja {

// Runs one of Jinja's filters, as in `value | name(arguments)`. `tojson` is
// that of transformers, which escapes no HTML and keeps the order of keys.
Result ApplyFilter(absl::string_view name, const Call& call);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_FILTERS_H_
