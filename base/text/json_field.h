#ifndef PSA_BASE_TEXT_JSON_FIELD_H_
#define PSA_BASE_TEXT_JSON_FIELD_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/text/json.h"

namespace psa {

// A place in a client's JSON, which may be empty. Null counts as absent.
// Reading a value of the wrong type gives nothing and records an error that
// names the place, so a reader goes straight through and checks once, at the
// end.
class JsonField {
 public:
  // `root` and `error` must outlive every field. `error` keeps the first error.
  JsonField(const Json& root, absl::Status& error);

  JsonField operator[](const std::string& key) const;
  // This field, or `other` if this one is absent.
  JsonField Or(const JsonField& other) const { return value_ ? *this : other; }

  explicit operator bool() const { return value_ != nullptr; }
  const Json& operator*() const { return *value_; }
  const Json* operator->() const { return value_; }

  std::optional<bool> Bool() const;
  std::optional<double> Number() const;
  // Takes 5.0 for 5.
  std::optional<int64_t> Integer(int64_t least, int64_t most) const;
  std::optional<std::string> String() const;
  std::vector<JsonField> Elements(int most) const;
  std::vector<std::string> Keys() const;
  std::vector<int32_t> TokenIds() const;

  void Require() const;
  void Reject(absl::string_view problem) const;

 private:
  JsonField(const Json* value, std::string path, absl::Status* error);
  // Whether the value is present and `is_right`.
  bool Has(bool is_right, absl::string_view kind) const;

  const Json* value_;
  std::string path_;
  absl::Status* error_;
};

}  // namespace psa

#endif  // PSA_BASE_TEXT_JSON_FIELD_H_
