#include "base/text/json_field.h"

#include <cmath>

#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/field_error.h"
#include "base/text/utf8.h"

namespace psa {
namespace {

// Only an error needs a path, so it is searched for and not carried along.
std::optional<std::string> PathTo(const Json& target, const Json& from) {
  if (&from == &target) return "";
  if (!from.is_structured()) return std::nullopt;
  for (const auto& child : from.items()) {
    if (const auto rest = PathTo(target, child.value())) {
      return from.is_array() ? absl::StrCat("[", child.key(), "]", *rest)
                             : absl::StrCat(".", Excerpt(child.key()), *rest);
    }
  }
  return std::nullopt;
}

}  // namespace

absl::StatusOr<JsonField> JsonField::Parse(absl::string_view text,
                                           const JsonLimits& limits) {
  JsonField root;
  root.document_ = std::make_shared<Document>();
  PSA_ASSIGN_OR_RETURN(root.document_->root, ParseJson(text, limits));
  root.nearest_ = &root.document_->root;
  return root;
}

const Json& JsonField::operator*() const {
  static const Json* const null = new Json;
  return missing_.empty() ? *nearest_ : *null;
}

JsonField JsonField::operator[](absl::string_view key) const {
  if (IsObject()) {
    const auto& members = nearest_->get_ref<const Json::object_t&>();
    for (size_t i = 0; i < members.size(); ++i) {
      if (members.begin()[i].first == key) return Child(i);
    }
  }
  JsonField absent = *this;
  absl::StrAppend(&absent.missing_, ".", key);
  return absent;
}

JsonField JsonField::Child(size_t index) const {
  JsonField child = *this;
  if (nearest_->is_array()) {
    child.nearest_ = &(*nearest_)[index];
    child.Require();
  } else {
    const auto& member =
        nearest_->get_ref<const Json::object_t&>().begin()[index];
    child.key_ = member.first;
    child.nearest_ = &member.second;
  }
  return child;
}

size_t JsonField::CountItems(size_t most) const {
  if (!Is((*this)->is_array(), "an array")) return 0;
  if (nearest_->size() <= most) return nearest_->size();
  Reject(absl::StrCat("has more than ", most, " entries"));
  return 0;
}

bool JsonField::Is(bool matches, absl::string_view kind, bool required) const {
  if (required) Require();
  if (!matches && *this) Reject(absl::StrCat("must be ", kind));
  return matches;
}

bool JsonField::Bool(std::optional<bool> fallback) const {
  return Is((*this)->is_boolean(), "true or false", !fallback)
             ? nearest_->get<bool>()
             : fallback.value_or(false);
}

double JsonField::Number(std::optional<double> fallback) const {
  return Is((*this)->is_number(), "a number", !fallback)
             ? nearest_->get<double>()
             : fallback.value_or(0);
}

absl::string_view JsonField::String(
    std::optional<absl::string_view> fallback) const {
  if (!Is((*this)->is_string(), "a string", !fallback))
    return fallback.value_or("");
  return nearest_->get_ref<const std::string&>();
}

int64_t JsonField::Integer(std::optional<int64_t> fallback, int64_t least,
                           int64_t most) const {
  const double number = (*this)->is_number() ? nearest_->get<double>() : NAN;
  if (number == std::floor(number) && number >= least && number <= most)
    return nearest_->get<int64_t>();
  Is(false, absl::StrCat("an integer in [", least, ", ", most, "]"), !fallback);
  return fallback.value_or(0);
}

void JsonField::Require() const {
  if (!*this) Reject("is required");
}

void JsonField::Reject(absl::string_view problem) const {
  if (!document_->status.ok()) return;
  const std::string path = *PathTo(*nearest_, document_->root) + missing_;
  Fail(path.empty()
           ? absl::InvalidArgumentError(absl::StrCat("the document ", problem))
           : FieldError(absl::StripPrefix(path, "."), problem));
}

}  // namespace psa
