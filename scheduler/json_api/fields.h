// Reads what the requests of several HTTP APIs have in common. Errors go to the
// document; see JsonField.

#ifndef PSA_SCHEDULER_JSON_API_FIELDS_H_
#define PSA_SCHEDULER_JSON_API_FIELDS_H_

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "base/text/json_field.h"
#include "psa/v1/generation.pb.h"

namespace psa::scheduler {

inline constexpr int64_t kMaxInt = std::numeric_limits<int32_t>::max();

// Empty if the field is absent.
std::string Text(const JsonField& field);
std::vector<int32_t> TokenIds(const JsonField& field);

// Rejects a field that is not supported, unless it has the value that changes
// nothing.
void AllowOnly(const JsonField& field, const Json& neutral);

// Sampling, attention, and the other fields that every API takes by one name.
void ReadCommonOptions(const JsonField& body, v1::GenerateRequest& request);
// A string, or a list of them.
void ReadStop(const JsonField& stop, v1::GenerateRequest& request);

// The text of one part of a message. Any other kind of part is rejected.
absl::string_view ReadTextPart(const JsonField& part);
// A string, or parts, which are joined by line ends.
std::string ReadContent(const JsonField& content);
// The same for a tool's result. An agent cannot help what its tools return, so
// a part that is no text becomes a note.
std::string ReadToolOutput(const JsonField& content);
void AppendLine(absl::string_view line, std::string& text);

// A tool in the form that templates take, from an object that has its `name`,
// `description` and schema side by side.
Json FunctionTool(const JsonField& tool, absl::string_view schema_key);

// `chat_template_kwargs`, and what else tells the template how much to think.
void ReadTemplateVariables(const JsonField& body, const JsonField& effort,
                           std::optional<bool> thinks, v1::Chat& chat);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_JSON_API_FIELDS_H_
