// The part of Jinja that chat templates use, set up as transformers sets it up:
// with trim_blocks, lstrip_blocks and loop controls, and without escaping.
// docs/models.md lists what is left out.

#ifndef PSA_MODEL_JINJA_INTERPRETER_H_
#define PSA_MODEL_JINJA_INTERPRETER_H_

#include "absl/status/statusor.h"
#include "absl/time/clock.h"
#include "model/jinja/syntax.h"
#include "model/jinja/text.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// Runs a parsed template, in bounded time, memory and stack. Every error is
// InvalidArgument and names a line. Threads may share a `program`. `now` is the
// time that strftime_now formats.
absl::StatusOr<Text> Render(const Block& program, Variables variables,
                            absl::Time now = absl::Now());

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_INTERPRETER_H_
