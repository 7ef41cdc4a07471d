#include "cli/flags/request_attention_flags.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "base/attention_mode.h"

namespace psa::cli {

void RequestAttentionFlags::AddTo(Command& command) {
  command.AddFlag("attention", &mode_,
                  AttentionModeChoices() + "; by default the server's");
  command.AddFlag("threshold", &threshold_,
                  "The share of the attention weight to cover");
  command.AddFlag("top-k-blocks", &top_k_blocks_, "The blocks that topk reads");
}

absl::StatusOr<v1::AttentionOptions> RequestAttentionFlags::Options() const {
  v1::AttentionOptions options;
  if (const auto mode = ParseAttentionMode(mode_)) {
    options.set_mode(static_cast<v1::AttentionMode>(*mode));
  } else if (!mode_.empty()) {
    return absl::InvalidArgumentError(
        absl::StrCat("--attention must be ", AttentionModeChoices()));
  }
  // The server checks the values.
  if (threshold_) options.set_threshold(*threshold_);
  if (top_k_blocks_) options.set_top_k_blocks(std::max(*top_k_blocks_, 0));
  return options;
}

}  // namespace psa::cli
