// A reader of JSON for settings and vocabularies. A document is one flat array,
// so a tokenizer.json of millions of values takes little time and memory, and
// no depth of nesting takes any stack. Keys keep their order.

#ifndef PSA_MODEL_JSON_H_
#define PSA_MODEL_JSON_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::model {

// A value in a document, or the absence of one. Copies share the document.
//
// Reading a value as the wrong type gives an empty result and puts an error in
// the document's status(), so that a run of reads needs one check at its end.
// Null counts as absent. Not thread-safe.
class JsonView {
 public:
  enum class Type : uint8_t {
    kNull,
    kBool,
    kInteger,
    kFloat,
    kString,
    kArray,
    kObject,
  };

  // Takes at most 256 MiB, and all that base/text/json_repair.h can mend.
  static absl::StatusOr<JsonView> Parse(absl::string_view text);

  Type type() const;
  bool present() const { return type() != Type::kNull; }
  // Its key, or for an item that of its array.
  absl::string_view key() const { return key_; }

  // The member of an object, in time linear in their number. If it is absent,
  // the result refers to `key`.
  JsonView operator[](absl::string_view key) const;
  // Whether an object has the member, even as null.
  bool Has(absl::string_view key) const { return (*this)[key].index_ != 0; }

  // Without a fallback, to be absent is an error.
  bool Bool(std::optional<bool> fallback = {}) const;
  double Number(std::optional<double> fallback = {}) const;
  int64_t Integer(std::optional<int64_t> fallback = {}) const;
  // An integer from 0 to the largest int.
  int Count(std::optional<int> fallback = {}) const;
  absl::string_view String(
      std::optional<absl::string_view> fallback = {}) const;

  // Iterates over an array's items or an object's members; over nothing if the
  // value is absent.
  class Iterator;
  Iterator begin() const;
  Iterator end() const;

  // Records an error in the document, unless it already has one.
  void Fail(const absl::Status& error) const;
  absl::Status status() const;

 private:
  struct Document;
  class Builder;

  JsonView(std::shared_ptr<Document> document, uint32_t index,
           absl::string_view key)
      : document_(std::move(document)), index_(index), key_(key) {}

  // Whether the value is present and `matches` what is `wanted`.
  bool Is(bool matches, absl::string_view wanted, bool optional) const;

  std::shared_ptr<Document> document_;
  // 0 for a value that is absent.
  uint32_t index_;
  absl::string_view key_;
};

class JsonView::Iterator {
 public:
  Iterator(const JsonView& parent, uint32_t index)
      : parent_(parent), index_(index) {}

  JsonView operator*() const;
  void operator++();
  bool operator==(const Iterator& other) const {
    return index_ == other.index_;
  }

 private:
  const JsonView& parent_;
  // Of the item, or of the member's key.
  uint32_t index_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_JSON_H_
