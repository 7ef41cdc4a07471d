#ifndef PSA_MODEL_ROPE_OVERRIDES_H_
#define PSA_MODEL_ROPE_OVERRIDES_H_

#include <optional>
#include <string>

namespace psa::model {

// Changes to a model's RoPE, as llama.cpp's flags of these names make them. In
// a family whose sliding layers have a RoPE of their own, those keep it.
struct RopeOverrides {
  // "none", "linear" or "yarn"; empty for the model's.
  std::string scaling;
  // The factor by which the context grows, or its inverse.
  std::optional<double> scale, freq_scale;
  std::optional<double> freq_base;
  std::optional<int> yarn_orig_ctx;
  std::optional<double> yarn_ext_factor, yarn_attn_factor;
  std::optional<double> yarn_beta_fast, yarn_beta_slow;
};

}  // namespace psa::model

#endif  // PSA_MODEL_ROPE_OVERRIDES_H_
