#ifndef PSA_MODEL_SYNTHETIC_GGUF_WRITER_H_
#define PSA_MODEL_SYNTHETIC_GGUF_WRITER_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "model/gguf/head.h"

namespace psa::model {

// Makes GGUF files, sound or not: it checks nothing.
class GgufWriter {
 public:
  struct TensorData {
    // A TensorType, or a number that is none.
    uint32_t type = 0;
    // The outermost dimension first.
    std::vector<int64_t> shape;
    std::string bytes;
    // If not empty, it shares the bytes of this tensor, whose name sorts first.
    std::string alias;
  };

  // Each replaces any earlier value of `key`.
  void SetCount(const std::string& key, uint32_t value);
  void SetFloat(const std::string& key, float value);
  void SetString(const std::string& key, absl::string_view value);
  void SetIntegers(const std::string& key, const std::vector<int32_t>& values);
  void SetStrings(const std::string& key,
                  const std::vector<std::string>& values);
  void Erase(const std::string& key) { values_.erase(key); }
  void EraseAll(const std::string& prefix) {
    std::erase_if(values_, [&](const auto& value) {
      return value.first.starts_with(prefix);
    });
  }

  std::map<std::string, TensorData>& tensors() { return tensors_; }

  std::string Bytes() const;

  // The parts of a split model. The first has the metadata.
  std::vector<GgufWriter> Split(int count) const;

 private:
  GgufValues values_;
  std::map<std::string, TensorData> tensors_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_SYNTHETIC_GGUF_WRITER_H_
