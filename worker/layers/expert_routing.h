#ifndef PSA_WORKER_LAYERS_EXPERT_ROUTING_H_
#define PSA_WORKER_LAYERS_EXPERT_ROUTING_H_

#include <cstdint>
#include <span>
#include <vector>

#include "model/config.h"

namespace psa::worker {

// Which tokens of a step go to which experts. A token's visit to an expert has
// a row of its own, and each expert's rows lie together.
class ExpertRouting {
 public:
  // Decodes and prefills are in groups apart, as they are multiplied
  // differently.
  struct Group {
    // The shared one is numbered after the others.
    int expert = 0;
    bool decodes = false;
    int first_row = 0;
    int rows = 0;
  };

  // `logits` has a row for each token, the decodes first, and is overwritten.
  // `shared_logits` has a number for each if there is a shared expert, and
  // `scales` one for each expert or none.
  void Route(const model::MoeConfig& config, int decodes,
             std::span<float> logits, std::span<const float> shared_logits,
             std::span<const float> scales);

  std::span<const Group> groups() const { return groups_; }
  // The token of each row.
  std::span<const int32_t> tokens() const { return tokens_; }
  // Token by token, the rows of its visits and their weights.
  std::span<const int32_t> rows() const { return rows_; }
  std::span<const float> weights() const { return weights_; }

 private:
  // Adds one token's experts to `rows_`, and their weights.
  void Choose(const model::MoeConfig& config, std::span<float> logits,
              std::span<const float> scales);
  // Turns the experts of the visits [begin, end) into rows.
  void Sort(int experts, int visits_of_token, int begin, int end, bool decodes);

  std::vector<Group> groups_;
  std::vector<int32_t> tokens_, rows_, next_rows_;
  std::vector<float> weights_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_EXPERT_ROUTING_H_
