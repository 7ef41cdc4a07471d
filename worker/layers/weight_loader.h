#ifndef PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
#define PSA_WORKER_LAYERS_WEIGHT_LOADER_H_

#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "base/prefix_hash.h"
#include "kernels/backend.h"
#include "model/model.h"

namespace psa::worker {

// A model's weights on a device. The fields are those of model/weights.h, and a
// vector that the model lacks is null.
struct DeviceWeights {
  struct Layer {
    kernels::DeviceFloats attention_norm;
    std::unique_ptr<kernels::Matrix> query, key, value;
    kernels::DeviceFloats query_bias, key_bias, value_bias;
    kernels::DeviceFloats query_norm, key_norm;
    std::unique_ptr<kernels::Matrix> attention_output;
    kernels::DeviceFloats post_attention_norm;
    kernels::DeviceFloats feed_forward_norm;
    std::unique_ptr<kernels::Matrix> gate, up, down;
    kernels::DeviceFloats post_feed_forward_norm;
  };

  static absl::StatusOr<DeviceWeights> Load(const model::Model& model,
                                            kernels::Backend& backend);

  std::vector<Layer> layers;
  kernels::DeviceFloats output_norm;
  std::unique_ptr<kernels::Matrix> output;
  int64_t matrix_bytes = 0;
  // Of the model's metadata and every weight. Disk caches are filed under it,
  // so neither it nor the order of loading may change.
  PrefixHash hash = {};
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
