// The routed experts of one layer, as an operation of a back end.

#ifndef PSA_KERNELS_EXPERTS_H_
#define PSA_KERNELS_EXPERTS_H_

#include <vector>

#include "absl/status/status.h"
#include "kernels/rows.h"

namespace psa::kernels {

class Matrix;

struct ExpertLayer {
  struct Projection {
    const Matrix* matrix = nullptr;
    // Device memory, or null.
    float* bias = nullptr;
  };

  // Each has an entry for each expert.
  std::vector<Projection> gate, up, down;
  // Either is empty, or has a number for each expert: to add to its logit, and
  // to multiply its weight.
  std::vector<float> router_bias, scales;
  // How many experts each token visits.
  int used = 0;
  // Whether the softmax is over the chosen experts, and not over all.
  bool normalize = true;
  // Whether sigmoids of the logits stand in for that softmax. The bias is then
  // added to those, for the choice alone. No GPU back end has this.
  bool sigmoid = false;
};

// The activations of one step. A visit is one token's turn at one expert. The
// back end chooses the order of the visits' rows.
struct ExpertRows {
  // These have a row for each token. `hidden` is the input, and in the end the
  // output. The last two have no width unless the layer has a shared expert.
  Rows hidden, logits, shared, shared_logits;
  // These have a row for each visit. `shared` must lie right after `visits`,
  // and `shared_logits` right after `logits`.
  Rows visits, gates, ups;
  // See Backend::MatMul.
  int decode_rows = 0;
};

// A step calls these in order, and activates `gates` before ProjectDown.
class Experts {
 public:
  virtual ~Experts() = default;

  // Chooses each token's experts by its logits, and fills `gates` and `ups`.
  virtual absl::Status ProjectUp(const ExpertRows& rows) = 0;
  // Makes each row of `hidden` the weighted sum of its experts' outputs, plus
  // its row of `shared` times the sigmoid of its shared logit.
  virtual void ProjectDown(const ExpertRows& rows) = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_EXPERTS_H_
