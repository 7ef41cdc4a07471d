#include "model/jinja/json_reader.h"

#include <utility>

#include "base/status_macros.h"
#include "model/errors.h"
#include "model/json.h"

namespace psa::model::jinja {
namespace {

Value FromRequest(absl::string_view utf8) {
  return Value(FromUtf8(utf8, Origin::kRequest));
}

absl::StatusOr<Value> Convert(const JsonView& json, int depth) {
  using Type = JsonView::Type;
  if (json.type() == Type::kNull) return Value(nullptr);
  if (json.type() == Type::kBool) return Value(json.Bool());
  if (json.type() == Type::kInteger) return Value(json.Integer());
  if (json.type() == Type::kFloat) return Value(json.Number());
  if (json.type() == Type::kString) return FromRequest(json.String());
  if (depth == kMaxJsonDepth) {
    return Malformed("JSON is nested more than ", kMaxJsonDepth, " deep");
  }
  List list;
  DictBuilder dict;
  for (const JsonView& part : json) {
    PSA_ASSIGN_OR_RETURN(Value value, Convert(part, depth + 1));
    if (json.type() == Type::kArray) {
      list.push_back(std::move(value));
    } else {
      dict.Set(FromRequest(part.key()), std::move(value));
    }
  }
  return json.type() == Type::kArray ? Value(std::move(list))
                                     : std::move(dict).Build();
}

}  // namespace

absl::StatusOr<Value> FromJson(absl::string_view json) {
  PSA_ASSIGN_OR_RETURN(const JsonView document, JsonView::Parse(json));
  return Convert(document, 0);
}

}  // namespace psa::model::jinja
