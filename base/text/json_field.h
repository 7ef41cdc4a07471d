#ifndef PSA_BASE_TEXT_JSON_FIELD_H_
#define PSA_BASE_TEXT_JSON_FIELD_H_

#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <ranges>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/text/json.h"

namespace psa {

// A place in a JSON document, which may be empty. Null counts as absent. Copies
// share the document.
//
// Reading a value of the wrong type gives an empty result, and leaves an error
// that names the place in status(). So a reader checks once, at the end. Not
// thread-safe.
class JsonField {
  // First, since its callers deduce their types from it.
  auto Children(size_t count) const {
    return std::views::transform(
        std::views::iota(size_t{0}, count),
        [parent = *this](size_t i) { return parent.Child(i); });
  }

 public:
  static absl::StatusOr<JsonField> Parse(absl::string_view text,
                                         const JsonLimits& limits = {});

  explicit operator bool() const { return !(*this)->is_null(); }
  const Json& operator*() const;
  const Json* operator->() const { return &**this; }

  // Takes time in proportion to the object's size.
  JsonField operator[](absl::string_view key) const;
  // Whether an object has the member, even as null.
  bool Has(absl::string_view key) const {
    return (*this)[key].missing_.empty();
  }
  // This field, or `other` if this one is absent.
  JsonField Or(const JsonField& other) const { return *this ? *this : other; }

  // Without a fallback, the value is required.
  bool Bool(std::optional<bool> fallback = {}) const;
  double Number(std::optional<double> fallback = {}) const;
  absl::string_view String(
      std::optional<absl::string_view> fallback = {}) const;
  // Takes 5.0 for 5.
  int64_t Integer(std::optional<int64_t> fallback = {},
                  int64_t least = -(int64_t{1} << 62),
                  int64_t most = int64_t{1} << 62) const;
  int Count(std::optional<int> fallback = {}) const {
    return Integer(fallback, 0, std::numeric_limits<int>::max());
  }

  // Ranges of fields, which are empty if the value is absent.
  auto Items(size_t most = SIZE_MAX) const {
    return Children(CountItems(most));
  }
  auto Members() const { return Children(IsObject() ? (*this)->size() : 0); }
  // Of an object's member.
  absl::string_view key() const { return key_; }

  // Each records an error, unless the document has one already.
  void Require() const;
  void Reject(absl::string_view problem) const;
  void Fail(const absl::Status& error) const {
    document_->status.Update(error);
  }
  absl::Status status() const { return document_->status; }

 private:
  struct Document {
    Json root;
    absl::Status status;
  };

  JsonField() = default;
  // Returns `matches`. If not, a value that is present or required is an error.
  bool Is(bool matches, absl::string_view kind, bool required = false) const;
  bool IsObject() const { return Is((*this)->is_object(), "an object"); }
  size_t CountItems(size_t most) const;
  JsonField Child(size_t index) const;

  std::shared_ptr<Document> document_;
  // The nearest value that exists, and the path from there to this place.
  const Json* nearest_ = nullptr;
  std::string missing_;
  absl::string_view key_;
};

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_FIELD_H_
