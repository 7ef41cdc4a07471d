// The Responses API has namespaces of tools, and custom tools that take free
// text. A template knows only functions, so the model sees each of them as one.

#ifndef PSA_SCHEDULER_OPENAI_RESPONSES_TOOLS_H_
#define PSA_SCHEDULER_OPENAI_RESPONSES_TOOLS_H_

#include <map>
#include <string>

#include "absl/strings/string_view.h"
#include "base/text/json_field.h"

namespace psa::scheduler {

// What the client calls a function that the model sees.
struct ClientTool {
  // Empty for none.
  std::string name_space;
  std::string name;
  bool custom = false;
};

// By the function's name.
using ClientTools = std::map<std::string, ClientTool>;

struct OfferedTools {
  // In the form that templates take.
  Json functions = Json::array();
  // As a response lists them.
  Json listed = Json::array();
  ClientTools by_function;
};

// Codex sends hosted tools such as web search unasked, so those are left out
// and are no error. Errors go to the document.
OfferedTools ReadResponsesTools(const JsonField& tools);

// The function's name for an object that has a `name`, and may have a
// `namespace`.
std::string FunctionName(const JsonField& call);

// A custom tool's input as its function's arguments, and back. Arguments of
// another form are the input as they stand.
std::string CustomArguments(absl::string_view input);
std::string CustomInput(const std::string& arguments);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_OPENAI_RESPONSES_TOOLS_H_
