// Makes a JSON schema fit for XGrammar, which passes over many keywords in
// silence.

#ifndef PSA_GRAMMAR_SCHEMA_REWRITE_H_
#define PSA_GRAMMAR_SCHEMA_REWRITE_H_

#include "absl/status/statusor.h"
#include "base/text/json.h"

namespace psa::grammar {

// What XGrammar allows for the result is valid under `schema`. An error names
// the keyword that prevents this, and reads on from the name of a field.
absl::StatusOr<Json> StrictSchema(Json schema);

// Drops such keywords instead, and those that may fail to compile. Without
// `keep_lengths`, that includes the bounds on a string's length.
Json LenientSchema(Json schema, bool keep_lengths);

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_SCHEMA_REWRITE_H_
