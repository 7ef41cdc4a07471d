// The GGUF container, versions 2 and 3, little-endian: a table of metadata, a
// table of tensors, and the tensors' data. Every result is a view of the bytes
// that were parsed.

#ifndef PSA_MODEL_GGUF_FILE_H_
#define PSA_MODEL_GGUF_FILE_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/stored_tensor.h"

namespace psa::model {

// The numbers are the format's.
enum class GgufType : uint32_t {
  kUint8,
  kInt8,
  kUint16,
  kInt16,
  kUint32,
  kInt32,
  kFloat32,
  kBool,
  kString,
  kArray,
  kUint64,
  kInt64,
  kFloat64,
};

// Of the tensors' data, unless general.alignment says otherwise.
inline constexpr int64_t kGgufAlignment = 32;

// Metadata by key. Each value is as in the file, with its type before it.
using GgufValues = std::map<std::string, std::string>;

struct GgufTensorEntry {
  absl::string_view name;
  // The outermost dimension first.
  std::vector<int64_t> shape;
  uint32_t type = 0;
  uint64_t offset = 0;
};

class GgufFile {
 public:
  // Reads the tables. It skips over arrays, so its time is that of one pass
  // over the vocabulary's lengths.
  static absl::StatusOr<GgufFile> Parse(absl::string_view bytes);

  bool Has(absl::string_view key) const { return values_.contains(key); }

  // These fail if the value has another type, or is missing and there is no
  // fallback. Integers, floats and booleans are all numbers.
  absl::StatusOr<double> Number(absl::string_view key,
                                std::optional<double> fallback = {}) const;
  // A whole number from 0 to the largest int.
  absl::StatusOr<int> Count(absl::string_view key,
                            std::optional<int> fallback = {}) const;
  absl::StatusOr<absl::string_view> String(
      absl::string_view key,
      std::optional<absl::string_view> fallback = {}) const;
  absl::StatusOr<std::vector<float>> Numbers(absl::string_view key) const;
  absl::StatusOr<std::vector<absl::string_view>> Strings(
      absl::string_view key) const;

  // Adds this file's tensors, but for those that `skip` names. Fails on a type
  // that is not supported.
  using Skip = absl::FunctionRef<bool(absl::string_view name)>;
  absl::Status AddTensorsTo(StoredTensors& tensors, Skip skip) const;
  // Only checks their types, and so needs none of their data.
  absl::Status CheckTensorTypes(Skip skip) const;

  // A copy of the metadata, for writing another file.
  GgufValues EncodedValues() const;
  // Both tables, as they are in the file.
  absl::string_view tables() const { return tables_; }

 private:
  class Cursor;

  struct Value {
    // Of the elements, if it is an array.
    GgufType type;
    bool is_array = false;
    uint64_t count = 1;
    absl::string_view bytes;
    // All that follows its key in the file.
    absl::string_view encoded;
  };

  static absl::StatusOr<Value> ReadValue(Cursor& cursor, GgufType type,
                                         int depth);
  static absl::StatusOr<GgufTensorEntry> ReadTensorEntry(Cursor& cursor);
  absl::StatusOr<Value> Find(absl::string_view key, bool is_array,
                             bool is_string) const;

  std::map<absl::string_view, Value> values_;
  std::vector<GgufTensorEntry> entries_;
  absl::string_view tables_;
  absl::string_view data_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_GGUF_FILE_H_
