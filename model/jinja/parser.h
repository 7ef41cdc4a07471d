#ifndef PSA_MODEL_JINJA_PARSER_H_
#define PSA_MODEL_JINJA_PARSER_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/jinja/syntax.h"

namespace psa::model::jinja {

// Parses a template of at most 1 MiB. An error names its line. The depth of the
// tree is bounded, so it is safe to walk by recursion.
absl::StatusOr<Block> Parse(absl::string_view source);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_PARSER_H_
