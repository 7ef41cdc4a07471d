#ifndef PSA_WORKER_LAYERS_ROPE_TABLES_H_
#define PSA_WORKER_LAYERS_ROPE_TABLES_H_

#include <vector>

#include "absl/status/status.h"
#include "kernels/backend.h"
#include "model/config.h"
#include "worker/batch.h"

namespace psa::worker {

// The cosines and sines of a batch's positions, for each RoPE of a model.
class RopeTables {
 public:
  RopeTables(const model::ModelConfig& config, kernels::Backend& backend)
      : config_(config), backend_(backend) {}

  absl::Status Allocate(int max_rows);
  void Upload(const Batch& batch);
  // These rotate each head of each row with the layer's RoPE, if it has one.
  void RotateKeys(const model::AttentionConfig& layer,
                  const kernels::Rows& keys) const {
    if (layer.rope)
      Rotate(*layer.rope, tables_[*layer.rope], layer.head_size, keys);
  }
  void RotateQueries(const model::AttentionConfig& layer,
                     const kernels::Rows& queries) const {
    if (!layer.rope) return;
    const kernels::DeviceFloats& own = query_tables_[*layer.rope];
    Rotate(*layer.rope, own != nullptr ? own : tables_[*layer.rope],
           layer.head_size, queries);
  }

 private:
  int WidthOf(int rope) const {
    return 4 * std::ssize(config_.ropes[rope].frequencies);
  }

  // Multiplies `staging_` by each position's temperature.
  void ApplyTemperature(const Batch& batch, int rope);
  void Rotate(int rope, const kernels::DeviceFloats& table, int head_size,
              const kernels::Rows& heads) const;

  const model::ModelConfig& config_;
  kernels::Backend& backend_;
  std::vector<kernels::DeviceFloats> tables_;
  // Null where queries have no temperature.
  std::vector<kernels::DeviceFloats> query_tables_;
  std::vector<float> staging_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_ROPE_TABLES_H_
