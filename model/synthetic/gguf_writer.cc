#include "model/synthetic/gguf_writer.h"

namespace psa::model {
namespace {

std::string ArrayHead(GgufType type, uint64_t size) {
  return BytesOf(GgufType::kArray) + BytesOf(type) + BytesOf(size);
}

}  // namespace

void GgufWriter::SetCount(const std::string& key, uint32_t value) {
  values_[key] = EncodeCount(value);
}

void GgufWriter::SetFloat(const std::string& key, float value) {
  values_[key] = BytesOf(GgufType::kFloat32) + BytesOf(value);
}

void GgufWriter::SetString(const std::string& key, absl::string_view value) {
  values_[key] = BytesOf(GgufType::kString) + Sized(value);
}

void GgufWriter::SetIntegers(const std::string& key,
                             const std::vector<int32_t>& values) {
  std::string& bytes = values_[key] =
      ArrayHead(GgufType::kInt32, values.size());
  for (const int32_t value : values) bytes += BytesOf(value);
}

void GgufWriter::SetStrings(const std::string& key,
                            const std::vector<std::string>& values) {
  std::string& bytes = values_[key] =
      ArrayHead(GgufType::kString, values.size());
  for (const std::string& value : values) bytes += Sized(value);
}

std::string GgufWriter::Bytes() const {
  std::vector<GgufTensorEntry> entries;
  std::string data;
  std::map<std::string, uint64_t> offsets;
  for (const auto& [name, tensor] : tensors_) {
    data.append(-std::ssize(data) & (kGgufAlignment - 1), '\0');
    offsets[name] = tensor.alias.empty() ? data.size() : offsets[tensor.alias];
    entries.push_back({name, tensor.shape, tensor.type, offsets[name]});
    data += tensor.bytes;
  }
  return GgufHead(values_, entries) + data;
}

std::vector<GgufWriter> GgufWriter::Split(int count) const {
  std::vector<GgufWriter> parts(count);
  parts[0].values_ = values_;
  int next = 0;
  for (const auto& tensor : tensors_) {
    parts[next++ % count].tensors_.insert(tensor);
  }
  for (int i = 0; i < count; ++i) {
    parts[i].SetCount("split.no", i);
    parts[i].SetCount("split.count", count);
  }
  return parts;
}

}  // namespace psa::model
