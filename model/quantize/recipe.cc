#include "model/quantize/recipe.h"

#include <algorithm>
#include <initializer_list>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "base/divide_up.h"
#include "model/gguf/head.h"

namespace psa::model {
namespace {

bool HasAny(absl::string_view name,
            std::initializer_list<absl::string_view> parts) {
  return std::ranges::any_of(parts, [&](absl::string_view part) {
    return absl::StrContains(name, part);
  });
}

bool StaysAsItIs(const ModelDescription& model, absl::string_view name,
                 const StoredTensor& tensor) {
  if (InfoOf(tensor.type).run_weights != 1 || tensor.shape.size() < 2 ||
      tensor.shape.back() % InfoOf(TensorType::kQ8_0).run_weights != 0)
    return true;
  // These are read as vectors, whatever their shape.
  if (HasAny(name,
             {"bias", "norm", "conv1d", "scale", "_conv.", "sconv.static_w",
              "_clip", "rel_logits", "_query", "_queries"}))
    return true;
  // Routers, and the gates of recurrent layers and of loops, are tiny, and
  // decide much.
  if (HasAny(name, {"ffn_gate_inp", ".gate.weight", "router", "expert_gate",
                    "ssm_alpha", "ssm_beta", "ssm_ba", "in_proj_a", "in_proj_b",
                    "_ctrl_", "controllers."}))
    return true;
  // Where experts are transposed, a run would cross the rows that are
  // multiplied.
  return TraitsOf(model.family).transposes_experts &&
         tensor.shape.size() == 3 && HasAny(name, {"mlp.experts."});
}

// The first number in the name, or 0.
int LayerOf(absl::string_view name) {
  int layer = 0;
  for (const absl::string_view part : absl::StrSplit(name, '.')) {
    if (absl::SimpleAtoi(part, &layer)) return layer;
  }
  return 0;
}

// Q4_K_M gives six bits to the output matrix. It does so for the values and the
// down projection too, in the first and last eighth of the layers and in every
// third between.
bool GetsSixBits(const ModelDescription& model, absl::string_view name) {
  if (name == "output.weight" || name == "lm_head.weight" ||
      name == "model.unembed.weight")
    return true;
  if (name == "token_embd.weight" || name == "model.embed_tokens.weight")
    return model.tied_output;
  if (!HasAny(name, {"attn_v.", "v_proj", "_qkv", "ffn_down", "down_proj",
                     ".w2.", "wv_dv", "w2_weight"}))
    return false;
  const int layer = LayerOf(name), eighth = model.layer_count / 8;
  return layer < eighth || layer >= 7 * model.layer_count / 8 ||
         (layer - eighth) % 3 == 2;
}

TensorType ChooseType(const ModelDescription& model, absl::string_view name,
                      const StoredTensor& tensor, Quantization quantization) {
  using enum TensorType;
  if (StaysAsItIs(model, name, tensor)) return tensor.type;
  if (quantization == Quantization::kQ8) return kQ8_0;
  // A row that is no whole number of the K types' long runs takes the next
  // finer type with short ones.
  const bool fits = tensor.shape.back() % InfoOf(kQ4_K).run_weights == 0;
  if (GetsSixBits(model, name)) return fits ? kQ6_K : kQ8_0;
  return fits ? kQ4_K : kQ5_0;
}

}  // namespace

int64_t PlannedTensor::bytes() const {
  const int64_t stored = std::ssize(source->bytes);
  if (!changes()) return stored;
  const int64_t weights = stored / InfoOf(source->type).run_bytes;
  return weights / InfoOf(type).run_weights * InfoOf(type).run_bytes;
}

std::vector<PlannedTensor> PlanTensors(const Checkpoint& checkpoint,
                                       Quantization quantization) {
  std::vector<PlannedTensor> plan;
  int64_t offset = 0;
  const auto add = [&](const StoredTensors& tensors) {
    for (const auto& [name, tensor] : tensors) {
      plan.push_back(
          {name, &tensor,
           ChooseType(checkpoint.description, name, tensor, quantization),
           offset});
      offset += DivideUp(plan.back().bytes(), kGgufAlignment) * kGgufAlignment;
    }
  };
  add(checkpoint.tensors);
  if (checkpoint.mtp_tensors.ok()) add(*checkpoint.mtp_tensors);
  return plan;
}

}  // namespace psa::model
