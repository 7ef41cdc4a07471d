#ifndef PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_
#define PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::scheduler {

// What it takes to read or constrain a call of a tool. Some formats quote no
// string, so only the schema tells "7" from 7.
struct Tool {
  struct Parameter {
    std::string name;
    bool may_be_string = false;
    bool may_be_null = false;
  };

  std::string name;
  std::vector<Parameter> parameters;
  // Its parameters; "null" if it states none.
  std::string schema_json;
  bool strict = false;
};

// From a JSON array of tools in OpenAI's form.
absl::StatusOr<std::vector<Tool>> ReadTools(absl::string_view tools_json);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_
