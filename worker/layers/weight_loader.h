#ifndef PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
#define PSA_WORKER_LAYERS_WEIGHT_LOADER_H_

#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "base/prefix_hash.h"
#include "kernels/backend.h"
#include "model/model.h"

namespace psa {

// A model's weights on a device. The fields are those of model/weights.h, and a
// vector that the model lacks is null.
struct DeviceWeights {
  struct Layer {
    DeviceFloats attention_norm;
    std::unique_ptr<Matrix> query, key, value;
    DeviceFloats query_bias, key_bias, value_bias;
    DeviceFloats query_norm, key_norm;
    std::unique_ptr<Matrix> attention_output;
    DeviceFloats post_attention_norm;
    DeviceFloats feed_forward_norm;
    std::unique_ptr<Matrix> gate, up, down;
    DeviceFloats post_feed_forward_norm;
  };

  static absl::StatusOr<DeviceWeights> Load(const Model& model,
                                            Backend& backend);

  std::vector<Layer> layers;
  DeviceFloats output_norm;
  std::unique_ptr<Matrix> output;
  int64_t matrix_bytes = 0;
  // Of the model's metadata and every weight. Disk caches are filed under it,
  // so neither it nor the order of loading may change.
  PrefixHash hash = {};
};

}  // namespace psa

#endif  // PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
