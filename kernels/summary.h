// A summary is the small record of a sealed block's keys that a decode step
// scores in place of the block. It depends on those keys alone.
//
// To add one, write a file in summaries/ that calls RegisterSummary, and name
// it in BUILD.

#ifndef PSA_KERNELS_SUMMARY_H_
#define PSA_KERNELS_SUMMARY_H_

#include <cstddef>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "base/float16.h"
#include "kernels/kv_block.h"

namespace psa::kernels {

// How a summary is stored, with D channels, and scored against a query q. Back
// ends have one kernel for each form.
enum class SummaryForm {
  // half centre[D]. The score is q·centre.
  kPoint,
  // half centre[D], half radius[D]. The score is q·centre + |q|·radius.
  kBox,
  // half least[D], half step[D], then 2-bit codes; see SketchCodeAt. A key is
  // about least + step * code, and the score is log Σ exp(q·key): an estimate
  // of
  // the block's mass, where the other forms give only a rank.
  kSketch,
};

struct Summary {
  absl::string_view name;
  SummaryForm form;
  // Summarises `keys`, [32][head_size], into bytes(head_size) bytes.
  void (*build)(const float* keys, int head_size, Half* summary);

  constexpr int bytes(int head_size) const {
    const int vectors = form == SummaryForm::kPoint ? 1 : 2;
    const int codes =
        form == SummaryForm::kSketch ? kBlockTokens * head_size / 4 : 0;
    return vectors * head_size * 2 + codes;
  }
};

// The largest summary of any form.
constexpr int MaxSummaryBytes(int head_size) {
  return Summary{.form = SummaryForm::kSketch}.bytes(head_size);
}

struct BitPosition {
  int byte;
  int shift;
};

// Where a sketch's code lies, counted from its first code. Each token has four
// bytes for each 16 channels, so that one shift and mask of a vector gives four
// neighbouring channels of a token in each 32-bit lane.
constexpr BitPosition SketchCodeAt(int token, int channel) {
  return {(channel / 16 * kBlockTokens + token) * 4 + channel % 4,
          channel % 16 / 4 * 2};
}

// For the initialiser of a constant in the summary's own file. Returns true.
bool RegisterSummary(const Summary& summary);

// Null if there is none of that name.
const Summary* FindSummary(absl::string_view name);

// In alphabetical order.
std::vector<std::string> SummaryNames();

}  // namespace psa::kernels

#endif  // PSA_KERNELS_SUMMARY_H_
