#include "model/gguf/head.h"

#include "absl/strings/str_cat.h"

namespace psa::model {

std::string EncodeCount(uint32_t count) {
  return BytesOf(GgufType::kUint32) + BytesOf(count);
}

std::string Sized(absl::string_view string) {
  return absl::StrCat(BytesOf<uint64_t>(string.size()), string);
}

std::string GgufHead(const GgufValues& values,
                     std::span<const GgufTensorEntry> tensors) {
  std::string head = "GGUF" + BytesOf<uint32_t>(3) +
                     BytesOf<uint64_t>(tensors.size()) +
                     BytesOf<uint64_t>(values.size());
  for (const auto& [key, value] : values) head += Sized(key) + value;
  for (const GgufTensorEntry& tensor : tensors) {
    head += Sized(tensor.name) + BytesOf<uint32_t>(tensor.shape.size());
    for (size_t i = tensor.shape.size(); i-- > 0;)
      head += BytesOf(tensor.shape[i]);
    head += BytesOf(tensor.type) + BytesOf(tensor.offset);
  }
  head.append(-std::ssize(head) & (kGgufAlignment - 1), '\0');
  return head;
}

}  // namespace psa::model
