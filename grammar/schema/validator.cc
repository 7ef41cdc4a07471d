#include "grammar/schema/validator.h"

#include <algorithm>
#include <cmath>
#include <span>

#include "absl/strings/numbers.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "base/text/utf8.h"

namespace psa::grammar {
namespace {

// It ends a cycle of references.
constexpr int kMaxDepth = 256;

const Json* Find(const Json& object, const std::string& key) {
  const auto found = object.find(key);
  return found == object.end() ? nullptr : &*found;
}

// The elements of `schema[key]`, or none if that is no array.
std::span<const Json> Elements(const Json& schema, const char* key) {
  const Json* list = Find(schema, key);
  if (list == nullptr || !list->is_array()) return {};
  return list->get_ref<const Json::array_t&>();
}

// Unlike operator==, this ignores the order of keys.
bool Equal(const Json& a, const Json& b) {
  if (!a.is_structured() || a.type() != b.type()) return a == b;
  if (a.size() != b.size()) return false;
  if (a.is_array()) return std::equal(a.begin(), a.end(), b.begin(), Equal);
  for (auto entry = a.begin(); entry != a.end(); ++entry) {
    const Json* other = Find(b, entry.key());
    if (other == nullptr || !Equal(*entry, *other)) return false;
  }
  return true;
}

// `types` is a name, or a list of them.
bool HasType(const Json& value, const Json& types) {
  return std::any_of(types.begin(), types.end(), [&](const Json& type) {
    return type == value.type_name() ||
           (type == "integer" && value.is_number() &&
            std::floor(value.get<double>()) == value.get<double>());
  });
}

const char* CheckRange(const Json& schema, const Json& number, const char* min,
                       const char* max) {
  const Json *low = Find(schema, min), *high = Find(schema, max);
  if (low != nullptr && low->is_number() && number < *low) return min;
  return high != nullptr && high->is_number() && number > *high ? max : nullptr;
}

const char* CheckNumber(const Json& schema, const Json& number) {
  if (const char* broken = CheckRange(schema, number, "minimum", "maximum"))
    return broken;
  if (const char* broken =
          CheckRange(schema, number, "exclusiveMinimum", "exclusiveMaximum"))
    return broken;
  for (const auto [keyword, inclusive] :
       {std::pair("exclusiveMinimum", "minimum"),
        std::pair("exclusiveMaximum", "maximum")}) {
    const Json* bound = Find(schema, keyword);
    // In draft 4 the keyword is a flag on the other.
    if (bound != nullptr && *bound == true) bound = Find(schema, inclusive);
    if (bound != nullptr && *bound == number) return keyword;
  }
  const Json* step = Find(schema, "multipleOf");
  // Beyond this, a double no longer holds every integer.
  constexpr double kExact = 0x1p53;
  const double value = number.get<double>();
  if (step != nullptr && step->is_number() && std::abs(value) < kExact &&
      std::abs(std::fmod(value, step->get<double>())) > 0)
    return "multipleOf";
  return nullptr;
}

}  // namespace

const Json* ResolveReference(const Json& root, const Json& reference) {
  absl::string_view path;
  if (reference.is_string()) path = reference.get_ref<const std::string&>();
  if (!absl::ConsumePrefix(&path, "#")) return nullptr;
  const Json* place = &root;
  for (const absl::string_view step :
       absl::StrSplit(path, '/', absl::SkipEmpty())) {
    size_t index = 0;
    if (place->is_array() && absl::SimpleAtoi(step, &index)) {
      place = index < place->size() ? &(*place)[index] : nullptr;
    } else {
      place =
          Find(*place, absl::StrReplaceAll(step, {{"~1", "/"}, {"~0", "~"}}));
    }
    if (place == nullptr) break;
  }
  return place;
}

std::optional<std::string> Validator::FindViolation(const Json& schema,
                                                    const Json& value) {
  const char* keyword = Check(schema, value, 0);
  if (keyword == nullptr || gave_up()) return std::nullopt;
  return keyword;
}

const char* Validator::Check(const Json& schema, const Json& value, int depth) {
  if (depth > kMaxDepth) budget_ = -1;
  budget_ -= 1 + std::ssize(schema);
  if (gave_up()) return nullptr;
  if (schema == false) return "false";
  if (const Json* types = Find(schema, "type");
      types != nullptr && !HasType(value, *types))
    return "type";
  if (const Json* constant = Find(schema, "const");
      constant != nullptr && !Equal(*constant, value))
    return "const";
  const std::span<const Json> listed = Elements(schema, "enum");
  budget_ -= std::ssize(listed);
  if (!listed.empty() && std::ranges::none_of(listed, [&](const Json& one) {
        return Equal(one, value);
      }))
    return "enum";
  if (const char* broken = CheckCombinations(schema, value, depth + 1))
    return broken;
  if (value.is_number()) return CheckNumber(schema, value);
  if (value.is_string())
    return CheckString(schema, value.get_ref<const std::string&>());
  if (value.is_array()) return CheckArray(schema, value, depth + 1);
  return value.is_object() ? CheckObject(schema, value, depth + 1) : nullptr;
}

const char* Validator::CheckCombinations(const Json& schema, const Json& value,
                                         int depth) {
  const auto passes = [&](const Json& part) {
    return Check(part, value, depth) == nullptr;
  };
  if (const Json* reference = Find(schema, "$ref")) {
    const Json* target = ResolveReference(root_, *reference);
    // Without its target, neither a pass nor a failure would be certain.
    if (target == nullptr) budget_ = -1;
    if (const char* broken = target ? Check(*target, value, depth) : nullptr)
      return broken;
  }
  for (const Json& part : Elements(schema, "allOf")) {
    if (const char* broken = Check(part, value, depth)) return broken;
  }
  if (const auto choices = Elements(schema, "anyOf");
      !choices.empty() && std::ranges::none_of(choices, passes))
    return "anyOf";
  if (const auto choices = Elements(schema, "oneOf");
      !choices.empty() && std::ranges::count_if(choices, passes) != 1)
    return "oneOf";
  const Json* negated = Find(schema, "not");
  return negated != nullptr && passes(*negated) ? "not" : nullptr;
}

const char* Validator::CheckString(const Json& schema,
                                   const std::string& text) {
  budget_ -= std::ssize(text) / 64;
  const Json* pattern = Find(schema, "pattern");
  if (pattern != nullptr && pattern->is_string() &&
      !Search(pattern->get_ref<const std::string&>(), text))
    return "pattern";
  return CheckRange(schema, CountCharacters(text), "minLength", "maxLength");
}

const char* Validator::CheckArray(const Json& schema, const Json& array,
                                  int depth) {
  std::span<const Json> tuple = Elements(schema, "prefixItems");
  const Json* rest = Find(schema, "items");
  if (rest != nullptr && rest->is_array()) {
    tuple = Elements(schema, "items");
    rest = Find(schema, "additionalItems");
  }
  if (rest == nullptr) rest = Find(schema, "unevaluatedItems");
  for (size_t i = 0; i < array.size() && !gave_up(); ++i) {
    const Json* item = i < tuple.size() ? &tuple[i] : rest;
    if (item == nullptr) break;
    if (const char* broken = Check(*item, array[i], depth)) return broken;
  }
  return CheckRange(schema, array.size(), "minItems", "maxItems");
}

const char* Validator::CheckObject(const Json& schema, const Json& object,
                                   int depth) {
  for (const Json& name : Elements(schema, "required")) {
    --budget_;
    if (name.is_string() && !object.contains(name.get<std::string>()))
      return "required";
  }
  for (auto entry = object.begin(); entry != object.end(); ++entry) {
    if (--budget_ < 0) break;
    if (const char* broken = CheckProperty(schema, entry.key(), *entry, depth))
      return broken;
  }
  return CheckRange(schema, object.size(), "minProperties", "maxProperties");
}

const char* Validator::CheckProperty(const Json& schema,
                                     const std::string& name, const Json& value,
                                     int depth) {
  if (const Json* names = Find(schema, "propertyNames");
      names != nullptr && Check(*names, name, depth) != nullptr)
    return "propertyNames";
  std::vector<const Json*> parts;
  if (const Json* properties = Find(schema, "properties")) {
    if (const Json* declared = Find(*properties, name))
      parts.push_back(declared);
  }
  if (const Json* patterns = Find(schema, "patternProperties")) {
    for (const auto& entry : patterns->items()) {
      if (Search(entry.key(), name)) parts.push_back(&entry.value());
    }
  }
  for (const char* key : {"additionalProperties", "unevaluatedProperties"}) {
    const Json* rest = Find(schema, key);
    if (rest == nullptr || !parts.empty()) continue;
    if (*rest == false) return key;
    parts.push_back(rest);
  }
  for (const Json* part : parts) {
    if (const char* broken = Check(*part, value, depth)) return broken;
  }
  return nullptr;
}

bool Validator::Search(const std::string& pattern, absl::string_view text) {
  auto known = automata_.find(pattern);
  if (known == automata_.end()) {
    budget_ -= std::ssize(pattern);
    if (gave_up()) return true;
    const absl::StatusOr<PatternNode> parsed = ParsePattern(pattern);
    if (!parsed.ok()) {
      budget_ = -1;
      return true;
    }
    known =
        automata_.try_emplace(pattern, std::span(&*parsed, 1), budget_).first;
  }
  return known->second.Matches(text);
}

}  // namespace psa::grammar
