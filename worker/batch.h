#ifndef PSA_WORKER_BATCH_H_
#define PSA_WORKER_BATCH_H_

#include <cstdint>
#include <span>
#include <vector>

#include "worker/sequence/sequence.h"
#include "worker/step.h"

namespace psa::worker {

// One sequence's part in a forward pass.
struct BatchEntry : StepInput {
  int rows() const { return std::ssize(tokens); }
  // The sequence's length with all those rows.
  int end_position() const { return sequence->length() + rows(); }

  // The row of its first token in the pass's activations.
  int first_row = 0;
  StepOutput* output = nullptr;
  // How many of the rows stay. It is set when the step is committed.
  int kept = 0;
};

// The sequences of a forward pass: the decodes, then the prefills.
struct Batch {
  std::span<const BatchEntry> decodes() const {
    return std::span(entries).first(decode_count);
  }
  std::span<const BatchEntry> prefills() const {
    return std::span(entries).subspan(decode_count);
  }

  std::vector<BatchEntry> entries;
  int decode_count = 0;
  int rows = 0;
  // The first rows, which are those of the decodes. See Backend::MatMul.
  int decode_rows = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_BATCH_H_
