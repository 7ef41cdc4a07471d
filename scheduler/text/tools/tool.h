#ifndef PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_
#define PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/text/json.h"

namespace psa::scheduler {

// What it takes to read or constrain a call of a tool. Some formats quote no
// string, so only the schema tells "7" from 7.
struct Tool {
  struct Parameter {
    std::string name;
    bool may_be_string = false;
    bool may_be_null = false;
    // Whether its schema names a type that is neither of those.
    bool may_be_other = false;
    // A part of the tool's schema.
    const Json* schema = nullptr;
  };

  std::string name;
  std::vector<Parameter> parameters;
  // The schema of its parameters, which is JSON's null if it states none.
  std::shared_ptr<const Json> schema;
  bool strict = false;
};

// From a JSON array of tools in OpenAI's form.
absl::StatusOr<std::vector<Tool>> ReadTools(absl::string_view tools_json);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_TOOL_H_
