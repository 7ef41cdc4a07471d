// The ways to store a sealed KV block. kv_block.h gives their bytes.

#ifndef PSA_KERNELS_KV_KV_TYPE_H_
#define PSA_KERNELS_KV_KV_TYPE_H_

#include <optional>
#include <string_view>

namespace psa::kernels {

enum class KvType { kF16, kQ8, kK6V4 };
inline constexpr KvType kKvTypes[] = {KvType::kF16, KvType::kQ8, KvType::kK6V4};

struct KvTypeInfo {
  // As --kv-type spells it. It is also part of every cached block's key.
  const char* name;
  // What a block has for each channel of a key, and of a value.
  int channel_bits;
  // The scales that it has for each channel, and for each token.
  int channel_scale_bytes;
  int token_scale_bytes;
  // Whether the keys' top two bits, and all scales, lie apart from the block,
  // as its sketch.
  bool stores_sketch;
  // Whether the caller turns values by Backend::Hadamard before they are
  // stored, and attention's outputs back again.
  bool rotates_values;
};

// A function, since device code cannot index the host's arrays.
constexpr KvTypeInfo InfoOf(KvType type) {
  switch (type) {
    case KvType::kF16:
      return {"f16", 16, 0, 0, false, false};
    case KvType::kQ8:
      return {"q8", 8, 4, 2, false, false};
    case KvType::kK6V4:
      break;
  }
  return {"k6v4", 4, 0, 0, true, true};
}

constexpr std::optional<KvType> ParseKvType(std::string_view name) {
  for (const KvType type : kKvTypes) {
    if (name == InfoOf(type).name) return type;
  }
  return std::nullopt;
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_KV_KV_TYPE_H_
