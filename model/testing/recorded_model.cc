#include "model/testing/recorded_model.h"

#include <functional>
#include <numeric>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/test_files.h"
#include "base/text/json_field.h"
#include "model/testing/tiny_model.h"

namespace psa::model {
namespace {

const JsonField& Layouts() {
  static const auto* const layouts = new JsonField(
      JsonField::Parse(ReadTestFile("model/testing/testdata/layouts.json"))
          .value());
  return *layouts;
}

Json LayoutOf(const std::string& name) {
  for (const Json& layout : *Layouts()) {
    if (layout["name"] == name) return layout;
  }
  ADD_FAILURE() << "no model is recorded as " << name;
  return {};
}

// `entry` is a name, a type and a shape, and then either the values, or how far
// they reach and their centre.
std::string BytesOfTensor(const Json& entry) {
  std::string bytes;
  if (entry[3].is_array()) {
    for (const float value : entry[3]) bytes += BytesOf(value);
    return bytes;
  }
  const std::vector<int64_t> shape = entry[2];
  const int64_t count = std::accumulate(shape.begin(), shape.end(), int64_t{1},
                                        std::multiplies<>());
  SplitMix random(entry[0].get<std::string>());
  if (entry[1] == "MXFP4") {
    for (int64_t i = 0; i < count / 32 * 17; ++i) {
      const int byte = random.Next() >> 56;
      bytes.push_back(i % 17 == 0 ? 122 + byte % 2 : byte);
    }
    return bytes;
  }
  const float step = entry[3].get<float>() / 128, centre = entry[4];
  const bool raw = entry[1] == "U8" || entry[1] == "F8_E4M3";
  for (int64_t i = 0; i < count; ++i) {
    const float value =
        (static_cast<int>(random.Next() >> 56) - 128) * step + centre;
    bytes += raw ? BytesOf<uint8_t>(value) : BytesOf(value);
    // With this bit, an 8-bit float could be NaN.
    if (entry[1] == "F8_E4M3") bytes.back() &= ~0x40;
  }
  return bytes;
}

void SetValue(const std::string& key, const Json& value, GgufWriter& file) {
  if (value.is_string()) return file.SetString(key, value.get<std::string>());
  if (value.is_array()) {
    std::vector<int32_t> numbers;
    for (const Json& item : value)
      numbers.push_back(item.is_boolean() ? item.get<bool>() : item.get<int>());
    return file.SetIntegers(key, numbers);
  }
  if (value.is_number_float()) return file.SetFloat(key, value);
  file.SetCount(key, value.is_boolean() ? value.get<bool>() : value.get<int>());
}

}  // namespace

std::vector<std::string> RecordedModelNames() {
  std::vector<std::string> names;
  for (const Json& layout : *Layouts()) names.push_back(layout["name"]);
  return names;
}

GgufWriter RecordedGguf(const std::string& name) {
  const Json layout = LayoutOf(name);
  GgufWriter file = ToGguf({.layers = 0});
  file.tensors().clear();
  file.EraseAll("llama.");
  for (const auto& [key, value] : layout["metadata"].items())
    SetValue(key, value, file);
  for (const Json& entry : layout["tensors"]) {
    const TensorType type =
        entry[1] == "MXFP4" ? TensorType::kMXFP4 : TensorType::kF32;
    file.tensors()[entry[0]] = {static_cast<uint32_t>(type), entry[2],
                                BytesOfTensor(entry)};
  }
  return file;
}

std::string WriteRecordedModel(const std::string& name) {
  if (absl::EndsWith(name, ".gguf"))
    return WriteTestFile(absl::StrCat(NewTestFolder(), "/", name),
                         RecordedGguf(name).Bytes());
  const Json layout = LayoutOf(name);
  Json header;
  std::string data;
  for (const Json& entry : layout["tensors"]) {
    const size_t begin = data.size();
    data += BytesOfTensor(entry);
    header[entry[0].get<std::string>()] = {
        {"dtype", entry[1]},
        {"shape", entry[2]},
        {"data_offsets", {begin, data.size()}}};
  }
  std::string folder = WriteHuggingFaceFolder({.layers = 0});
  const std::string text = header.dump();
  WriteTestFile(folder + "/config.json", layout["config"].dump());
  WriteTestFile(folder + "/model.safetensors",
                BytesOf<uint64_t>(text.size()) + text + data);
  return folder;
}

}  // namespace psa::model
