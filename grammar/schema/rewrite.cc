#include "grammar/schema/rewrite.h"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <string>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/text/utf8.h"
#include "grammar/schema/validator.h"

namespace psa::grammar {
namespace {

using Keywords = std::initializer_list<const char*>;

constexpr Keywords kUnsupported = {
    "not",          "if",          "dependencies",     "dependentRequired",
    "contains",     "uniqueItems", "dependentSchemas", "$dynamicRef",
    "$recursiveRef"};
// XGrammar reads the first of these that a schema has, and nothing beside it.
constexpr Keywords kExclusive = {"$ref",  "const", "enum",
                                 "anyOf", "oneOf", "allOf"};
// It reads these only beside a `type`.
constexpr Keywords kTyped = {"properties",
                             "required",
                             "additionalProperties",
                             "unevaluatedProperties",
                             "patternProperties",
                             "propertyNames",
                             "minProperties",
                             "maxProperties",
                             "items",
                             "prefixItems",
                             "unevaluatedItems",
                             "minItems",
                             "maxItems",
                             "pattern",
                             "minLength",
                             "maxLength",
                             "minimum",
                             "maximum",
                             "exclusiveMinimum",
                             "exclusiveMaximum",
                             "multipleOf"};

// Beside a list of values, these only shorten the list.
constexpr Keywords kFilters = {
    "type",    "const",   "pattern",          "minLength",       "maxLength",
    "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"};

// Where a schema has others.
constexpr Keywords kOneSchema = {"items", "unevaluatedItems", "propertyNames",
                                 "additionalProperties",
                                 "unevaluatedProperties"};
constexpr Keywords kManySchemas = {"properties",  "patternProperties",
                                   "$defs",       "definitions",
                                   "prefixItems", "anyOf",
                                   "oneOf",       "allOf"};

const char* FirstOf(Keywords keywords, const Json& schema) {
  const auto* found = std::ranges::find_if(
      keywords, [&](const char* keyword) { return schema.contains(keyword); });
  return found == keywords.end() ? nullptr : *found;
}

void ForEachSubschema(
    Json& schema, absl::FunctionRef<void(const std::string&, Json&)> visit) {
  for (const char* keyword : kOneSchema) {
    if (schema.contains(keyword)) visit(keyword, schema[keyword]);
  }
  for (const char* keyword : kManySchemas) {
    if (!schema.contains(keyword) || !schema[keyword].is_structured()) continue;
    for (const auto& entry : schema[keyword].items())
      visit(absl::StrCat(keyword, "/", entry.key()), entry.value());
  }
}

// `types` is a name, or a list of them.
bool IsOneOf(const Json& types, const char* name) {
  return std::any_of(types.begin(), types.end(),
                     [name](const Json& type) { return type == name; });
}

// Whether `schema` has no keywords but these, a type and annotations.
bool HasOnly(Keywords keywords, const Json& schema) {
  for (const Keywords known : {kUnsupported, kExclusive, kTyped}) {
    for (const absl::string_view keyword : known) {
      if (schema.contains(std::string(keyword)) &&
          std::ranges::count(keywords, keyword) == 0)
        return false;
    }
  }
  return schema.is_object();
}

bool AllowsStrings(const Json& schema) {
  return schema.is_object() && schema.value("type", Json("string")) == "string";
}

bool AllowsNothing(const Json& schema) {
  return schema == false ||
         (schema.contains("not") && schema["not"] == Json::object());
}

void Rename(const char* from, const char* to, Json& schema) {
  if (!schema.contains(from)) return;
  Json value = std::move(schema[from]);
  schema.erase(from);
  schema[to] = std::move(value);
}

// Spells the keywords of drafts 4 to 7 as 2020-12 does.
void Modernize(Json& schema) {
  if (schema.contains("items") && schema["items"].is_array()) {
    Rename("items", "prefixItems", schema);
    Rename("additionalItems", "items", schema);
  }
  for (const auto [flag, bound] : {std::pair("exclusiveMinimum", "minimum"),
                                   std::pair("exclusiveMaximum", "maximum")}) {
    if (!schema.contains(flag) || !schema[flag].is_boolean()) continue;
    const bool exclusive = schema[flag] == true;
    schema.erase(flag);
    if (exclusive) Rename(bound, flag, schema);
  }
}

// Zod writes a string with several checks as an `allOf` of patterns.
void JoinPatterns(Json& schema) {
  if (!schema.contains("allOf") || !schema["allOf"].is_array() ||
      schema.value("type", Json()) != "string" || schema.contains("pattern"))
    return;
  std::string joined = "^";
  for (const Json& part : schema["allOf"]) {
    if (!AllowsStrings(part) || !part.value("pattern", Json()).is_string() ||
        !HasOnly({"pattern"}, part))
      return;
    absl::StrAppend(&joined, "(?=[^]*(?:", part["pattern"].get<std::string>(),
                    "))");
  }
  schema.erase("allOf");
  schema["pattern"] = joined;
}

// Removes what forbids nothing, and the choices that allow nothing.
void Simplify(Json& schema) {
  if (schema.value("uniqueItems", Json()) == false) schema.erase("uniqueItems");
  if (schema.contains("propertyNames") &&
      AllowsStrings(schema["propertyNames"]) &&
      HasOnly({}, schema["propertyNames"]) &&
      !schema["propertyNames"].contains("format")) {
    schema.erase("propertyNames");
  }
  if (schema.contains("anyOf") && schema["anyOf"].is_array() &&
      !std::ranges::all_of(schema["anyOf"], AllowsNothing))
    std::erase_if(schema["anyOf"].get_ref<Json::array_t&>(), AllowsNothing);
  if (schema.contains("prefixItems") && schema["prefixItems"].is_array()) {
    for (Json& item : schema["prefixItems"]) {
      if (item == true) item = Json::object();
    }
  }
  JoinPatterns(schema);
}

// XGrammar wants an integer's bounds to be whole.
void RoundBounds(Json& schema) {
  for (const auto [keyword, up] :
       {std::pair("minimum", true), std::pair("exclusiveMinimum", false),
        std::pair("maximum", false), std::pair("exclusiveMaximum", true)}) {
    if (!schema.contains(keyword) || !schema[keyword].is_number_float())
      continue;
    const double bound = schema[keyword];
    schema[keyword] = up ? std::ceil(bound) : std::floor(bound);
  }
}

class Rewriter {
 public:
  enum class Mode { kStrict, kLenient, kLenientWithoutLengths };

  Rewriter(Json root, Mode mode)
      : root_(std::move(root)), mode_(mode), validator_(root_) {}

  Json Run() {
    Json schema = root_;
    Rewrite(schema, "#");
    if (shared_.empty()) return schema;
    if (!schema["$defs"].is_object()) schema["$defs"] = Json::object();
    schema["$defs"].update(shared_);
    return schema;
  }

  // About the first keyword that was dropped.
  const absl::Status& status() const { return status_; }

 private:
  void Rewrite(Json& schema, const std::string& path) {
    if (!schema.is_object()) return;
    Modernize(schema);
    Simplify(schema);
    for (const char* keyword : kUnsupported) Drop(keyword, "", schema, path);
    if (mode_ != Mode::kStrict) Loosen(schema);
    FilterValues(schema);
    if (const char* keyword = FirstOf(kExclusive, schema)) {
      RewriteExclusive(keyword, schema, path);
    } else {
      RewriteTyped(schema, path);
    }
    ForEachSubschema(schema, [&](const std::string& step, Json& inner) {
      Rewrite(inner, absl::StrCat(path, "/", Excerpt(step)));
    });
  }

  void Drop(const char* keyword, absl::string_view where, Json& schema,
            const std::string& path) {
    if (schema.erase(keyword) == 0) return;
    status_.Update(absl::InvalidArgumentError(
        absl::StrCat("has the keyword `", keyword, "` at ", Excerpt(path, 200),
                     ", which is not supported", where)));
  }

  void Loosen(Json& schema) const {
    for (const char* keyword : {"pattern", "patternProperties", "multipleOf"})
      schema.erase(keyword);
    if (mode_ == Mode::kLenientWithoutLengths) {
      for (const char* keyword : {"minLength", "maxLength"})
        schema.erase(keyword);
    }
    Rename("oneOf", "anyOf", schema);
    // Beside properties, these only tell which are required together.
    if (!schema.contains("properties")) return;
    for (const char* keyword : {"anyOf", "allOf"}) schema.erase(keyword);
  }

  // Leaves an `enum` of the values that pass the keywords beside it.
  void FilterValues(Json& schema) {
    if (schema.contains("const") && !schema.contains("enum")) {
      Json only = Json::array({schema["const"]});
      schema["enum"] = std::move(only);
    }
    if (!schema.contains("enum") || !schema["enum"].is_array()) return;
    Json filter = Json::object();
    for (const char* keyword : kFilters) {
      if (schema.contains(keyword)) filter[keyword] = schema[keyword];
    }
    std::erase_if(schema["enum"].get_ref<Json::array_t&>(),
                  [&](const Json& value) {
                    return validator_.FindViolation(filter, value).has_value();
                  });
    if (validator_.gave_up()) return;
    for (const char* keyword : kFilters) schema.erase(keyword);
  }

  void RewriteExclusive(const char* keyword, Json& schema,
                        const std::string& path) {
    const std::string beside = absl::StrCat(" beside `", keyword, "`");
    for (const Keywords others : {kExclusive, kTyped}) {
      for (const char* other : others) {
        if (other != keyword) Drop(other, beside, schema, path);
      }
    }
    Drop("type", beside, schema, path);
    if (absl::string_view(keyword) == "allOf" && schema["allOf"].size() > 1)
      Drop(keyword, " with more than one schema", schema, path);
  }

  void RewriteTyped(Json& schema, const std::string& path) {
    if (!schema.contains("type")) {
      if (FirstOf({"properties", "additionalProperties", "required"}, schema)) {
        schema["type"] = "object";
      } else if (FirstOf({"items", "prefixItems"}, schema)) {
        schema["type"] = "array";
      } else if (FirstOf({"pattern", "minLength", "maxLength"}, schema)) {
        schema["type"] = "string";
      } else {
        for (const char* keyword : kTyped)
          Drop(keyword, " without a `type`", schema, path);
        return;
      }
    }
    if (schema["type"] == "number" &&
        schema.value("multipleOf", Json()).is_number_integer())
      schema["type"] = "integer";
    if (IsOneOf(schema["type"], "integer") &&
        !IsOneOf(schema["type"], "number"))
      RoundBounds(schema);
    // A format is only an annotation, and XGrammar would prefer it.
    if (FirstOf({"pattern", "minLength", "maxLength"}, schema))
      schema.erase("format");
    // Where a schema is silent XGrammar adds nothing, which would leave these
    // empty.
    if (IsOneOf(schema["type"], "array") &&
        !FirstOf({"items", "prefixItems", "unevaluatedItems"}, schema))
      schema["items"] = true;
    if (IsOneOf(schema["type"], "object")) RewriteObject(schema, path);
  }

  // Returns what may stand for `schema` many times. Copies of a schema that is
  // nested would multiply.
  Json Share(Json schema, const std::string& path) {
    if (!schema.is_object()) return schema;
    Rewrite(schema, path);
    const std::string name = absl::StrCat("psa-shared-", shared_.size());
    shared_[name] = std::move(schema);
    return {{"$ref", "#/$defs/" + name}};
  }

  // The names that `propertyNames` lists, if that is all it does.
  Json ListedNames(const Json& schema) {
    Json names = schema.value("propertyNames", Json());
    if (names.contains("$ref") && HasOnly({"$ref"}, names)) {
      const Json* target = ResolveReference(root_, names["$ref"]);
      names = target == nullptr ? Json() : *target;
    }
    if (!names.is_object()) return nullptr;
    FilterValues(names);
    return HasOnly({"enum"}, names) ? names.value("enum", Json()) : Json();
  }

  // XGrammar requires only properties that are declared, and writes each of
  // those once. So this declares the names that are required or listed.
  void DeclareNames(Json& schema, const std::string& path) {
    if (schema.contains("properties") && !schema["properties"].is_object())
      return Drop("required", " for what `properties` lacks", schema, path);
    const Json listed =
        FirstOf({"properties", "patternProperties"}, schema) != nullptr
            ? Json()
            : ListedNames(schema);
    Json rest;
    for (const Json& names : {listed, schema.value("required", Json())}) {
      for (const Json& name : names) {
        if (!name.is_string() ||
            (schema.contains("properties") &&
             schema["properties"].contains(name.get<std::string>())))
          continue;
        if (rest.is_null()) {
          rest = Share(schema.value("additionalProperties", Json(true)),
                       path + "/additionalProperties");
        }
        schema["properties"][name.get<std::string>()] = rest;
      }
      if (!listed.is_array() || rest.is_null()) continue;
      // A required name that is not listed can have no value.
      rest = false;
      schema.erase("propertyNames");
    }
    if (!rest.is_null() &&
        (rest != true || schema.contains("additionalProperties")))
      schema["additionalProperties"] = rest;
  }

  // Pydantic writes the pattern of a dictionary's keys apart from their bounds.
  static void JoinKeyRules(Json& schema) {
    const Json patterns = schema.value("patternProperties", Json());
    Json names = schema.value("propertyNames", Json());
    if (!patterns.is_object() || patterns.size() != 1 ||
        !AllowsStrings(names) || !HasOnly({"minLength", "maxLength"}, names) ||
        schema.contains("properties"))
      return;
    names["pattern"] = patterns.begin().key();
    schema["propertyNames"] = std::move(names);
    schema["additionalProperties"] = patterns.front();
    schema.erase("patternProperties");
  }

  void RewriteObject(Json& schema, const std::string& path) {
    if (!FirstOf({"properties", "additionalProperties", "patternProperties",
                  "unevaluatedProperties"},
                 schema))
      schema["additionalProperties"] = true;
    JoinKeyRules(schema);
    DeclareNames(schema, path);
    if (schema.contains("properties")) {
      for (const char* keyword : {"patternProperties", "propertyNames"})
        Drop(keyword, " beside `properties`", schema, path);
    }
    if (schema.contains("patternProperties"))
      Drop("propertyNames", " beside `patternProperties`", schema, path);
    // A grammar cannot keep keys from repeating.
    if (schema.value("minProperties", Json(0)) > 1)
      Drop("minProperties", " above 1", schema, path);
  }

  const Json root_;
  const Mode mode_;
  Validator validator_;
  // The definitions that Share has made.
  Json shared_ = Json::object();
  absl::Status status_;
};

// XGrammar takes a `oneOf` only if it can see that the choices exclude each
// other, and does not look behind a `$ref`, where Pydantic puts them.
void InlineChoices(const Json& root, Json& schema, int64_t& bytes_left) {
  if (!schema.is_object()) return;
  ForEachSubschema(schema, [&](const std::string& /*path*/, Json& inner) {
    InlineChoices(root, inner, bytes_left);
  });
  if (!schema.contains("oneOf") || !root.contains("$defs")) return;
  for (Json& choice : schema["oneOf"]) {
    if (!choice.contains("$ref") || !choice["$ref"].is_string()) continue;
    absl::string_view name = choice["$ref"].get_ref<const std::string&>();
    if (!absl::ConsumePrefix(&name, "#/$defs/") || bytes_left < 0) continue;
    const auto found = root["$defs"].find(std::string(name));
    if (found == root["$defs"].end()) continue;
    bytes_left -= std::ssize(DumpJson(*found));
    choice = *found;
  }
}

}  // namespace

absl::StatusOr<Json> StrictSchema(Json schema) {
  if (!schema.is_object() && schema != true)
    return absl::InvalidArgumentError("must be a JSON schema");
  Rewriter rewriter(std::move(schema), Rewriter::Mode::kStrict);
  schema = rewriter.Run();
  if (!rewriter.status().ok()) return rewriter.status();
  int64_t bytes_left = 1 << 18;
  InlineChoices(Json(schema), schema, bytes_left);
  return absl::StatusOr<Json>(absl::in_place, std::move(schema));
}

Json LenientSchema(Json schema, bool keep_lengths) {
  using enum Rewriter::Mode;
  return Rewriter(std::move(schema),
                  keep_lengths ? kLenient : kLenientWithoutLengths)
      .Run();
}

}  // namespace psa::grammar
