// Reads the fields that constrain a reply. Errors go to the document.

#ifndef PSA_SCHEDULER_JSON_API_CONSTRAINTS_H_
#define PSA_SCHEDULER_JSON_API_CONSTRAINTS_H_

#include "base/text/json_field.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

// `format` is the API's own object with a `type` of text, json_object or
// json_schema. vLLM's and llama.cpp's fields are read from `body`.
void ReadStructuredOutput(const JsonField& body, const JsonField& format,
                          v1::GenerateRequest& request);

// Takes any API's `tool_choice`.
void ReadToolChoice(const JsonField& body, v1::Chat& chat);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_JSON_API_CONSTRAINTS_H_
