#ifndef PSA_MODEL_JINJA_JSON_READER_H_
#define PSA_MODEL_JINJA_JSON_READER_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// Reads JSON from a request. Keys keep their order.
absl::StatusOr<Value> FromJson(absl::string_view json);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_JSON_READER_H_
