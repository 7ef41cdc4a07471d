// A summary is the small record of a sealed block's keys that a decode step
// scores in place of the block. It depends on that block alone.
//
// To add one, write a file in summaries/ that calls RegisterSummary, and name
// it in BUILD.

#ifndef PSA_KERNELS_KV_SUMMARY_H_
#define PSA_KERNELS_KV_SUMMARY_H_

#include <cstddef>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "base/float16.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels {

// How a summary is stored, with D channels, and scored against a query q. Back
// ends have one kernel for each form.
enum class SummaryForm {
  // half centre[D]. The score is q·centre.
  kPoint,
  // half centre[D], half radius[D]. The score is q·centre + |q|·radius.
  kBox,
  // See sketch_layout.h. The score is log Σ exp(q·key): an estimate of the
  // block's mass, where the other forms give only a rank.
  kSketch,
};

struct Summary {
  absl::string_view name;
  SummaryForm form;
  // Summarises `keys`, [32][head_size]. It leaves out a sketch's mean value.
  void (*build)(const float* keys, int head_size, Half* summary);

  constexpr int bytes(int head_size) const {
    if (form == SummaryForm::kSketch) return SketchLayout{head_size}.bytes();
    return (form == SummaryForm::kPoint ? 2 : 4) * head_size;
  }
  // Whether blocks of this layout come with the summary, so that none is built.
  constexpr bool IsStoredBy(const BlockLayout& layout) const {
    return form == SummaryForm::kSketch && layout.stores_sketch();
  }
  // Writes the whole summary of a sealed block.
  void Write(const BlockView& block, int head_size, std::byte* summary) const;
};

// The largest summary that is built for blocks of this layout.
constexpr int MaxSummaryBytes(const BlockLayout& layout) {
  return Summary{.form = layout.stores_sketch() ? SummaryForm::kBox
                                                : SummaryForm::kSketch}
      .bytes(layout.head_size);
}

// For the initialiser of a constant in the summary's own file. Returns true.
bool RegisterSummary(const Summary& summary);

// Null if there is none of that name.
const Summary* FindSummary(absl::string_view name);

// In alphabetical order.
std::vector<std::string> SummaryNames();

}  // namespace psa::kernels

#endif  // PSA_KERNELS_KV_SUMMARY_H_
