// Writes the part of a GGUF file that comes before the tensors' data.

#ifndef PSA_MODEL_GGUF_HEAD_H_
#define PSA_MODEL_GGUF_HEAD_H_

#include <cstdint>
#include <span>
#include <string>

#include "absl/strings/string_view.h"
#include "model/gguf/file.h"

namespace psa::model {

// The bytes of `value` in memory.
template <typename T>
std::string BytesOf(T value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

// A value for GgufValues.
std::string EncodeCount(uint32_t count);
// A string as the file has it, after its length.
std::string Sized(absl::string_view string);

// Both tables, padded to kGgufAlignment. It checks nothing.
std::string GgufHead(const GgufValues& values,
                     std::span<const GgufTensorEntry> tensors);

}  // namespace psa::model

#endif  // PSA_MODEL_GGUF_HEAD_H_
