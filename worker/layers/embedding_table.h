#ifndef PSA_WORKER_LAYERS_EMBEDDING_TABLE_H_
#define PSA_WORKER_LAYERS_EMBEDDING_TABLE_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "absl/status/status.h"
#include "model/model.h"

namespace psa::worker {

// A model's token embeddings. They stay in its file, since a step needs only a
// few rows. Each row is checked as it is read, so a file that has changed is an
// error and never a wrong result.
class EmbeddingTable {
 public:
  // `table` is one of `model`'s, which must outlive this object.
  EmbeddingTable(const model::Model& model, const Tensor& table);

  absl::Status Read(int32_t token, std::span<float> embedding);

 private:
  const model::Model& model_;
  const Tensor table_;
  std::vector<uint64_t> checksums_;
  std::vector<std::byte> row_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_EMBEDDING_TABLE_H_
