#include "base/text/json_field.h"

#include <cmath>
#include <limits>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/field_error.h"
#include "base/text/utf8.h"
#include "nlohmann/json.hpp"

namespace psa {

JsonField::JsonField(const Json& root, absl::Status& error)
    : JsonField(&root, "", &error) {
  if (!root.is_object()) {
    error.Update(absl::InvalidArgumentError("the body must be a JSON object"));
  }
}

JsonField::JsonField(const Json* value, std::string path, absl::Status* error)
    : value_(value != nullptr && !value->is_null() ? value : nullptr),
      path_(std::move(path)),
      error_(error) {}

bool JsonField::Has(bool is_right, absl::string_view kind) const {
  if (value_ != nullptr && !is_right) Reject(absl::StrCat("must be ", kind));
  return is_right;
}

JsonField JsonField::operator[](const std::string& key) const {
  const Json* member = nullptr;
  if (Has(value_ && value_->is_object(), "an object")) {
    const auto found = value_->find(key);
    if (found != value_->end()) member = &*found;
  }
  return {member, absl::StrCat(path_, path_.empty() ? "" : ".", Excerpt(key)),
          error_};
}

std::optional<bool> JsonField::Bool() const {
  if (!Has(value_ && value_->is_boolean(), "true or false")) return {};
  return value_->get<bool>();
}

std::optional<double> JsonField::Number() const {
  if (!Has(value_ && value_->is_number(), "a number")) return {};
  return value_->get<double>();
}

std::optional<int64_t> JsonField::Integer(int64_t least, int64_t most) const {
  if (value_ == nullptr) return {};
  const double number = value_->is_number() ? value_->get<double>() : NAN;
  if (number == std::floor(number) && number >= static_cast<double>(least) &&
      number <= static_cast<double>(most)) {
    return value_->get<int64_t>();
  }
  Reject(absl::StrCat("must be an integer in [", least, ", ", most, "]"));
  return {};
}

std::optional<std::string> JsonField::String() const {
  if (!Has(value_ && value_->is_string(), "a string")) return {};
  return value_->get<std::string>();
}

std::vector<JsonField> JsonField::Elements(int most) const {
  std::vector<JsonField> elements;
  if (!Has(value_ && value_->is_array(), "an array")) return elements;
  if (std::cmp_greater(value_->size(), most)) {
    Reject(absl::StrCat("has more than ", most, " entries"));
    return elements;
  }
  for (const Json& element : *value_) {
    elements.push_back(
        {&element, absl::StrCat(path_, "[", elements.size(), "]"), error_});
    elements.back().Require();
  }
  return elements;
}

std::vector<std::string> JsonField::Keys() const {
  std::vector<std::string> keys;
  if (!Has(value_ && value_->is_object(), "an object")) return keys;
  for (const auto& member : value_->items()) keys.push_back(member.key());
  return keys;
}

std::vector<int32_t> JsonField::TokenIds() const {
  constexpr absl::string_view kKind = "an array of token ids";
  std::vector<int32_t> ids;
  if (!Has(value_ && value_->is_array(), kKind)) return ids;
  for (const Json& id : *value_) {
    if (!Has(id.is_number_unsigned() &&
                 id.get<uint64_t>() <= std::numeric_limits<int32_t>::max(),
             kKind)) {
      break;
    }
    ids.push_back(id.get<int32_t>());
  }
  return ids;
}

void JsonField::Require() const {
  if (value_ == nullptr) Reject("is required");
}

void JsonField::Reject(absl::string_view problem) const {
  if (error_->ok()) *error_ = FieldError(path_, problem);
}

}  // namespace psa
