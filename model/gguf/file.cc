#include "model/gguf/file.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <limits>
#include <string>
#include <utility>

#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

static_assert(std::endian::native == std::endian::little);

// For the number of keys, and of tensors. Real files have about a thousand.
constexpr uint64_t kMaxEntries = 1 << 16;
constexpr uint32_t kMaxDimensions = 4;
constexpr int kMaxArrayDepth = 4;

// 0 if `type` is no number.
size_t NumberSize(GgufType type) {
  constexpr size_t kSizes[] = {1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8};
  const auto index = static_cast<size_t>(type);
  return index < std::size(kSizes) ? kSizes[index] : 0;
}

std::string UnsupportedTypeName(uint32_t type) {
  constexpr std::pair<uint32_t, absl::string_view> kNames[] = {
      {9, "Q8_1"},   {15, "Q8_K"},  {24, "I8"},   {25, "I16"},
      {26, "I32"},   {27, "I64"},   {28, "F64"},  {34, "TQ1_0"},
      {35, "TQ2_0"}, {40, "NVFP4"}, {41, "Q1_0"},
  };
  for (const auto& [number, name] : kNames) {
    if (number == type) return std::string(name);
  }
  return absl::StrCat("number ", type);
}

}  // namespace

// Reads forward. Past the end it gives zeros, and remembers that it did.
class GgufFile::Cursor {
 public:
  explicit Cursor(absl::string_view bytes) : rest_(bytes) {}

  absl::string_view Take(uint64_t count, size_t size = 1) {
    if (count > rest_.size() / size) {
      overran_ = true;
      count = 0;
    }
    const absl::string_view taken = rest_.substr(0, count * size);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  template <typename T>
  T Read() {
    T value{};
    const absl::string_view bytes = Take(sizeof value);
    if (!bytes.empty()) std::memcpy(&value, bytes.data(), sizeof value);
    return value;
  }

  absl::string_view ReadString() { return Take(Read<uint64_t>()); }

  double ReadNumber(GgufType type) {
    switch (type) {
      case GgufType::kInt8:
        return Read<int8_t>();
      case GgufType::kUint16:
        return Read<uint16_t>();
      case GgufType::kInt16:
        return Read<int16_t>();
      case GgufType::kUint32:
        return Read<uint32_t>();
      case GgufType::kInt32:
        return Read<int32_t>();
      case GgufType::kUint64:
        return Read<uint64_t>();
      case GgufType::kInt64:
        return Read<int64_t>();
      case GgufType::kFloat32:
        return Read<float>();
      case GgufType::kFloat64:
        return Read<double>();
      default:
        return Read<uint8_t>();
    }
  }

  absl::string_view rest() const { return rest_; }
  bool overran() const { return overran_; }

 private:
  absl::string_view rest_;
  bool overran_ = false;
};

absl::StatusOr<GgufFile::Value> GgufFile::ReadValue(Cursor& cursor,
                                                    GgufType type, int depth) {
  Value value{.type = type, .is_array = type == GgufType::kArray};
  if (value.is_array) {
    value.type = cursor.Read<GgufType>();
    value.count = cursor.Read<uint64_t>();
  }
  const absl::string_view start = cursor.rest();
  if (const size_t size = NumberSize(value.type); size > 0) {
    cursor.Take(value.count, size);
  } else if (value.type == GgufType::kString) {
    for (uint64_t i = 0; i < value.count && !cursor.overran(); ++i) {
      cursor.ReadString();
    }
  } else if (value.type == GgufType::kArray && depth < kMaxArrayDepth) {
    for (uint64_t i = 0; i < value.count; ++i) {
      PSA_RETURN_IF_ERROR(ReadValue(cursor, value.type, depth + 1).status());
    }
  } else {
    return Malformed("the metadata is corrupt: a value has the type ",
                     static_cast<uint32_t>(value.type));
  }
  if (cursor.overran()) return Truncated("its metadata");
  value.bytes = start.substr(0, start.size() - cursor.rest().size());
  return value;
}

absl::StatusOr<GgufTensorEntry> GgufFile::ReadTensorEntry(Cursor& cursor) {
  GgufTensorEntry entry{.name = cursor.ReadString()};
  const auto dimensions = cursor.Read<uint32_t>();
  if (!cursor.overran() && dimensions > kMaxDimensions) {
    return Malformed("tensor ", Quoted(entry.name), " has ", dimensions,
                     " dimensions");
  }
  // The file lists the innermost dimension first.
  for (uint32_t i = 0; i < dimensions && !cursor.overran(); ++i) {
    entry.shape.insert(entry.shape.begin(), cursor.Read<int64_t>());
  }
  entry.type = cursor.Read<uint32_t>();
  entry.offset = cursor.Read<uint64_t>();
  if (cursor.overran()) return Truncated("its metadata");
  return entry;
}

absl::StatusOr<GgufFile> GgufFile::Parse(absl::string_view bytes) {
  Cursor cursor(bytes);
  if (cursor.Take(4) != "GGUF") {
    return Malformed(
        "not a GGUF file; a model is a GGUF file or a Hugging Face folder");
  }
  const auto version = cursor.Read<uint32_t>();
  const auto tensor_count = cursor.Read<uint64_t>();
  const auto key_count = cursor.Read<uint64_t>();
  if (cursor.overran()) return Truncated("its metadata");
  if (version == 3u << 24) return Unsupported("byte order: big-endian GGUF");
  if (version != 2 && version != 3) {
    return Unsupported("GGUF version ", version, "; 2 and 3 are supported");
  }
  if (std::max(tensor_count, key_count) > kMaxEntries) {
    return Malformed("the file lists more than ", kMaxEntries,
                     " keys or tensors");
  }

  GgufFile file;
  for (uint64_t i = 0; i < key_count; ++i) {
    const absl::string_view key = cursor.ReadString();
    const absl::string_view start = cursor.rest();
    const auto type = cursor.Read<GgufType>();
    if (cursor.overran()) return Truncated("its metadata");
    PSA_ASSIGN_OR_RETURN(file.values_[key], ReadValue(cursor, type, 0));
    file.values_[key].encoded =
        start.substr(0, start.size() - cursor.rest().size());
  }
  for (uint64_t i = 0; i < tensor_count; ++i) {
    PSA_ASSIGN_OR_RETURN(file.entries_.emplace_back(), ReadTensorEntry(cursor));
  }
  file.tables_ = bytes.substr(0, bytes.size() - cursor.rest().size());

  PSA_ASSIGN_OR_RETURN(const size_t alignment,
                       file.Count("general.alignment", kGgufAlignment));
  if (alignment == 0) return Malformed("general.alignment is 0");
  const size_t data_offset =
      (file.tables_.size() + alignment - 1) / alignment * alignment;
  file.data_ = bytes.substr(std::min(data_offset, bytes.size()));
  return file;
}

GgufValues GgufFile::EncodedValues() const {
  GgufValues values;
  for (const auto& [key, value] : values_) values.emplace(key, value.encoded);
  return values;
}

absl::StatusOr<GgufFile::Value> GgufFile::Find(absl::string_view key,
                                               bool is_array,
                                               bool is_string) const {
  const auto found = values_.find(key);
  if (found == values_.end()) return Malformed("the metadata lacks ", key);
  const Value& value = found->second;
  if (value.is_array != is_array || (is_string ? value.type != GgufType::kString
                                               : NumberSize(value.type) == 0)) {
    return Malformed(key, " is not ", is_array ? "a list of " : "one ",
                     is_string ? "string" : "number", is_array ? "s" : "");
  }
  return value;
}

absl::StatusOr<double> GgufFile::Number(absl::string_view key,
                                        std::optional<double> fallback) const {
  if (fallback && !Has(key)) return *fallback;
  PSA_ASSIGN_OR_RETURN(const Value value,
                       Find(key, /*is_array=*/false, /*is_string=*/false));
  return Cursor(value.bytes).ReadNumber(value.type);
}

absl::StatusOr<int> GgufFile::Count(absl::string_view key,
                                    std::optional<int> fallback) const {
  PSA_ASSIGN_OR_RETURN(const double number, Number(key, fallback));
  if (number != std::floor(number) || number < 0 ||
      number > std::numeric_limits<int>::max()) {
    return Malformed(key, " is out of range: ", number);
  }
  return static_cast<int>(number);
}

absl::StatusOr<absl::string_view> GgufFile::String(
    absl::string_view key, std::optional<absl::string_view> fallback) const {
  if (fallback && !Has(key)) return *fallback;
  PSA_ASSIGN_OR_RETURN(const Value value,
                       Find(key, /*is_array=*/false, /*is_string=*/true));
  return Cursor(value.bytes).ReadString();
}

absl::StatusOr<std::vector<float>> GgufFile::Numbers(
    absl::string_view key) const {
  PSA_ASSIGN_OR_RETURN(const Value value,
                       Find(key, /*is_array=*/true, /*is_string=*/false));
  Cursor cursor(value.bytes);
  std::vector<float> numbers(value.count);
  for (float& number : numbers) number = cursor.ReadNumber(value.type);
  return numbers;
}

absl::StatusOr<std::vector<absl::string_view>> GgufFile::Strings(
    absl::string_view key) const {
  PSA_ASSIGN_OR_RETURN(const Value value,
                       Find(key, /*is_array=*/true, /*is_string=*/true));
  Cursor cursor(value.bytes);
  std::vector<absl::string_view> strings(value.count);
  for (absl::string_view& string : strings) string = cursor.ReadString();
  return strings;
}

absl::Status GgufFile::CheckTensorTypes(Skip skip) const {
  for (const GgufTensorEntry& entry : entries_) {
    if (skip(entry.name) || FindTensorType(entry.type)) continue;
    return Unsupported("tensor type ", UnsupportedTypeName(entry.type),
                       " in tensor ", Quoted(entry.name),
                       "; use another quantisation, such as Q4_K_M");
  }
  return absl::OkStatus();
}

absl::Status GgufFile::AddTensorsTo(StoredTensors& tensors, Skip skip) const {
  PSA_RETURN_IF_ERROR(CheckTensorTypes(skip));
  for (const GgufTensorEntry& entry : entries_) {
    if (skip(entry.name)) continue;
    PSA_RETURN_IF_ERROR(AddTensor(entry.name,
                                  InfoOf(static_cast<TensorType>(entry.type)),
                                  entry.shape, data_, entry.offset, tensors));
  }
  return absl::OkStatus();
}

}  // namespace psa::model
