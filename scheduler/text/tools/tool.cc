#include "scheduler/text/tools/tool.h"

#include <algorithm>
#include <set>

#include "base/text/field_error.h"
#include "base/text/json.h"
#include "grammar/schema/validator.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

const Json& Nothing() {
  static const Json* const null = new Json;
  return *null;
}

const Json& Member(const Json& object, const std::string& key) {
  const auto found = object.find(key);
  return found == object.end() ? Nothing() : *found;
}

// `schema` and those that it refers to, combines or chooses among.
std::vector<const Json*> Variants(const Json& root, const Json& schema) {
  // It ends a cycle of references, and bounds the work for each parameter.
  constexpr size_t kMostVariants = 64;
  std::vector<const Json*> variants = {&schema};
  const auto add = [&](const Json& other) {
    if (other.is_object() && variants.size() < kMostVariants)
      variants.push_back(&other);
  };
  for (size_t i = 0; i < variants.size(); ++i) {
    if (const Json* target =
            grammar::ResolveReference(root, Member(*variants[i], "$ref")))
      add(*target);
    for (const char* key : {"anyOf", "oneOf", "allOf"}) {
      const Json& list = Member(*variants[i], key);
      if (!list.is_array()) continue;
      for (size_t j = 0; j < std::min(list.size(), kMostVariants); ++j)
        add(list[j]);
    }
  }
  return variants;
}

// Whether the schema names `type`, or lists a value of it.
bool Names(const Json& schema, absl::string_view type) {
  // A loop over a scalar visits that, and one over null nothing.
  for (const Json& name : Member(schema, "type")) {
    if (name == std::string(type)) return true;
  }
  for (const Json& value : Member(schema, "enum")) {
    if (value.type_name() == type) return true;
  }
  return schema.contains("const") && schema["const"].type_name() == type;
}

std::vector<Tool::Parameter> ReadParameters(const Json& root) {
  std::vector<Tool::Parameter> parameters;
  std::set<const Json*> seen;
  for (const Json* object : Variants(root, root)) {
    if (!seen.insert(object).second) continue;
    for (const auto& property : Member(*object, "properties").items()) {
      Tool::Parameter& parameter = parameters.emplace_back(property.key());
      parameter.schema = &property.value();
      for (const Json* variant : Variants(root, property.value())) {
        parameter.may_be_string |= Names(*variant, "string");
        parameter.may_be_null |= Names(*variant, "null");
        for (const char* type :
             {"integer", "number", "boolean", "array", "object"})
          parameter.may_be_other |= Names(*variant, type);
      }
    }
  }
  return parameters;
}

}  // namespace

absl::StatusOr<std::vector<Tool>> ReadTools(absl::string_view tools_json) {
  const absl::StatusOr<Json> given = ParseJson(tools_json, kJsonLimits);
  if (!given.ok()) return FieldError("tools", "is ", given.status().message());
  if (!given->is_array()) return FieldError("tools", "must be an array");
  std::vector<Tool> tools;
  for (const Json& entry : *given) {
    const Json& function = Member(entry, "function");
    if (!Member(function, "name").is_string()) {
      return FieldError(absl::StrCat("tools[", tools.size(), "]"),
                        "must be a function with a name");
    }
    Tool& tool = tools.emplace_back();
    tool.name = function["name"].get<std::string>();
    tool.schema = std::make_shared<Json>(Member(function, "parameters"));
    tool.strict = Member(function, "strict") == true;
    tool.parameters = ReadParameters(*tool.schema);
  }
  return tools;
}

}  // namespace psa::scheduler
