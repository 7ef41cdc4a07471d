#include "scheduler/openai/responses_tools.h"

#include <utility>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/text/utf8.h"
#include "scheduler/json_api/fields.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

constexpr char kInput[] = "input";

std::string Qualified(absl::string_view name_space, absl::string_view name) {
  const bool apart = name_space.empty() || absl::EndsWith(name_space, "__");
  return absl::StrCat(name_space, apart ? "" : "__", name);
}

// The model is shown the input's grammar, but is not held to it.
Json CustomParameters(const JsonField& format) {
  std::string description = "The tool's whole input, as plain text.";
  if (format["definition"]) {
    absl::StrAppend(&description, " It must follow this ",
                    Text(format["syntax"]), " grammar:\n",
                    Text(format["definition"]));
  }
  Json schema = {{"type", "object"}, {"required", Json::array({kInput})}};
  schema["properties"][kInput] = {{"type", "string"},
                                  {"description", description}};
  return schema;
}

// Returns the tool as a response lists it, or null if it is left out.
Json AddTool(const JsonField& tool, const std::string& name_space,
             OfferedTools& offered) {
  const absl::string_view type = tool["type"].String();
  if (type != "function" && type != "custom") return nullptr;
  const ClientTool known = {name_space, Text(tool["name"]), type == "custom"};
  Json entry = FunctionTool(tool, "parameters");
  Json& function = entry["function"];
  Json listed = known.custom ? *tool : function;
  listed["type"] = std::string(type);

  const std::string name = Qualified(name_space, known.name);
  function["name"] = name;
  if (known.custom) function["parameters"] = CustomParameters(tool["format"]);
  const ClientTool& first =
      offered.by_function.emplace(name, known).first->second;
  if (first.name != known.name || first.custom != known.custom) {
    tool["name"].Reject(absl::StrCat("would reach the model as ", Excerpt(name),
                                     ", as another tool does"));
  }
  offered.functions.push_back(std::move(entry));
  return listed;
}

Json AddNamespace(const JsonField& group, OfferedTools& offered) {
  const std::string name(group["name"].String());
  const size_t first = offered.functions.size();
  Json tools = Json::array();
  for (const JsonField& tool : group["tools"].Items()) {
    if (Json listed = AddTool(tool, name, offered); !listed.is_null())
      tools.push_back(std::move(listed));
  }
  // The namespace's description is said once, since it may be long.
  const std::string description = Text(group["description"]);
  if (first < offered.functions.size()) {
    Json& function = offered.functions[first]["function"];
    std::string joined = description;
    AppendLine(function.value("description", ""), joined);
    function["description"] = joined;
  }
  return {{"type", "namespace"},
          {"name", name},
          {"description", description},
          {"tools", std::move(tools)}};
}

}  // namespace

OfferedTools ReadResponsesTools(const JsonField& tools) {
  OfferedTools offered;
  for (const JsonField& tool : tools.Items()) {
    // Each of a namespace's tools repeats its name.
    constexpr size_t kLongestNamespace = 256;
    const bool is_group = tool["type"].String() == "namespace";
    if (is_group && tool["name"].String().size() > kLongestNamespace) {
      tool["name"].Reject(
          absl::StrCat("has more than ", kLongestNamespace, " bytes"));
      break;
    }
    Json listed =
        is_group ? AddNamespace(tool, offered) : AddTool(tool, "", offered);
    if (!listed.is_null()) offered.listed.push_back(std::move(listed));
  }
  return offered;
}

std::string FunctionName(const JsonField& call) {
  return Qualified(Text(call["namespace"]), call["name"].String());
}

std::string CustomArguments(absl::string_view input) {
  return DumpJson({{kInput, std::string(input)}});
}

std::string CustomInput(const std::string& arguments) {
  const Json object = ParseJson(arguments, kJsonLimits).value_or(nullptr);
  // A model may give the one parameter another name.
  if (object.is_object() && object.size() == 1 && object.front().is_string())
    return object.front().get<std::string>();
  return object.contains(kInput) && object[kInput].is_string()
             ? object[kInput].get<std::string>()
             : arguments;
}

}  // namespace psa::scheduler
