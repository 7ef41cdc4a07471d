#include "model/jinja/json_reader.h"

#include <cstdint>
#include <string>
#include <utility>

#include "base/status_macros.h"
#include "base/text/json.h"

namespace psa::model::jinja {
namespace {

Value FromRequest(absl::string_view utf8) {
  return Value(FromUtf8(utf8, Origin::kRequest));
}

Value Convert(const Json& json) {
  if (json.is_null()) return Value(nullptr);
  if (json.is_boolean()) return Value(json.get<bool>());
  if (json.is_string()) return FromRequest(json.get_ref<const std::string&>());
  if (json.is_number()) {
    const bool fits = json.is_number_unsigned()
                          ? json.get<uint64_t>() <= INT64_MAX
                          : json.is_number_integer();
    return fits ? Value(json.get<int64_t>()) : Value(json.get<double>());
  }
  if (json.is_array()) {
    List list;
    for (const Json& item : json) list.push_back(Convert(item));
    return Value(std::move(list));
  }
  DictBuilder dict;
  for (const auto& member : json.items())
    dict.Set(FromRequest(member.key()), Convert(member.value()));
  return std::move(dict).Build();
}

}  // namespace

absl::StatusOr<Value> FromJson(absl::string_view json) {
  PSA_ASSIGN_OR_RETURN(const Json document, ParseJson(json));
  return Convert(document);
}

}  // namespace psa::model::jinja
