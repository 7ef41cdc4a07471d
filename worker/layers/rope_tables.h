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
  // Rotates each head of each row. `rope` is an index into ModelConfig::ropes.
  void Apply(int rope, const kernels::Rows& heads) const;

 private:
  int WidthOf(int rope) const {
    return 4 * std::ssize(config_.ropes[rope].frequencies);
  }

  const model::ModelConfig& config_;
  kernels::Backend& backend_;
  std::vector<kernels::DeviceFloats> tables_;
  std::vector<float> staging_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_ROPE_TABLES_H_
