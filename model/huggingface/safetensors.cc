#include "model/huggingface/safetensors.h"

#include <algorithm>
#include <cstring>
#include <optional>
#include <string>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"
#include "model/errors.h"

namespace psa::model {
namespace {

// Nothing if the text model does not need the tensor.
std::optional<std::string> NameInTextModel(absl::string_view name) {
  // The parts that see, hear, and draft tokens.
  constexpr absl::string_view kOtherParts[] = {"vision_tower.",
                                               "multi_modal_projector.",
                                               "visual.",
                                               "vision_embedder.",
                                               "embed_vision.",
                                               "audio_tower.",
                                               "embed_audio.",
                                               "vision_adapter.",
                                               "vision_projection.",
                                               "mtp."};
  const absl::string_view inner = absl::StripPrefix(name, "model.");
  // Old checkpoints store RoPE's frequencies, which the configuration gives.
  if (name == "__metadata__" || absl::EndsWith(name, ".rotary_emb.inv_freq") ||
      absl::StrContains(name, "markov_head") ||
      absl::StrContains(name, "nextn_predict") ||
      absl::StrContains(name, ".mtp.") ||
      std::ranges::any_of(kOtherParts, [&](absl::string_view part) {
        return absl::StartsWith(inner, part);
      })) {
    return std::nullopt;
  }
  if (absl::ConsumePrefix(&name, "model.language_model.") ||
      absl::ConsumePrefix(&name, "model.llm.")) {
    return absl::StrCat("model.", name);
  }
  return std::string(absl::StripPrefix(name, "language_model."));
}

std::optional<std::string> NameInMtpHead(absl::string_view name) {
  absl::ConsumePrefix(&name, "model.");
  if (!absl::StartsWith(name, "mtp.")) return std::nullopt;
  return std::string(name);
}

std::vector<int64_t> Integers(const JsonField& array) {
  std::vector<int64_t> integers;
  for (const JsonField& item : array.Items())
    integers.push_back(item.Integer());
  return integers;
}

// Whether a tensor has the codes or the scales of experts in MXFP4 (gpt-oss),
// or in NVFP4 or MXFP8 (Inkling 2).
bool IsPartOfPackedExperts(absl::string_view name, absl::string_view dtype) {
  if (absl::StrContains(name, ".mlp.experts.w"))
    return dtype == kRawBytes.name || dtype == "F8_E4M3";
  return dtype == kRawBytes.name &&
         (absl::EndsWith(name, "_blocks") || absl::EndsWith(name, "_scales"));
}

absl::Status AddEntry(const std::string& name, const JsonField& entry,
                      absl::string_view data, bool allow_quantized,
                      StoredTensors& tensors) {
  const absl::string_view dtype = entry["dtype"].String();
  const std::vector<int64_t> shape = Integers(entry["shape"]);
  const std::vector<int64_t> offsets = Integers(entry["data_offsets"]);
  PSA_RETURN_IF_ERROR(entry.status());
  const auto* info =
      std::ranges::find(kTensorTypes, dtype, &TensorTypeInfo::name);
  if (IsPartOfPackedExperts(name, dtype)) {
    info = &kRawBytes;
  } else if (info == std::end(kTensorTypes) ||
             (info->run_weights != 1 && !allow_quantized)) {
    return Unsupported("tensor type ", Quoted(dtype), " in tensor ",
                       Quoted(name), "; F32, F16 and BF16 are supported");
  }
  if (offsets.size() == 2) {
    PSA_RETURN_IF_ERROR(
        AddTensor(name, *info, shape, data, offsets[0], tensors));
    if (offsets[0] + std::ssize(tensors[name].bytes) == offsets[1]) {
      return absl::OkStatus();
    }
  }
  return Malformed("the offsets of tensor ", Quoted(name),
                   " do not fit its shape");
}

}  // namespace

absl::Status AddSafetensors(absl::string_view bytes, StoredTensors& tensors,
                            bool allow_quantized,
                            absl::StatusOr<StoredTensors>* mtp_tensors) {
  // The file is the header's size, the header in JSON, and the data.
  uint64_t header_size = 0;
  if (bytes.size() <= sizeof header_size || bytes[sizeof header_size] != '{') {
    return Malformed("not a safetensors file");
  }
  std::memcpy(&header_size, bytes.data(), sizeof header_size);
  bytes.remove_prefix(sizeof header_size);
  if (header_size > bytes.size()) return Truncated("its header");
  PSA_ASSIGN_OR_RETURN(const JsonField header,
                       JsonField::Parse(bytes.substr(0, header_size)));
  const absl::string_view data = bytes.substr(header_size);
  for (const JsonField& entry : header.Members()) {
    if (const auto name = NameInTextModel(entry.key()))
      PSA_RETURN_IF_ERROR(
          AddEntry(*name, entry, data, allow_quantized, tensors));
  }
  PSA_RETURN_IF_ERROR(header.status());
  if (mtp_tensors == nullptr) return absl::OkStatus();
  // The head's entries come last, since a header keeps its first error.
  for (const JsonField& entry : header.Members()) {
    const auto name = NameInMtpHead(entry.key());
    if (!name || !mtp_tensors->ok()) continue;
    const absl::Status status =
        AddEntry(*name, entry, data, allow_quantized, **mtp_tensors);
    if (!status.ok()) *mtp_tensors = status;
  }
  return absl::OkStatus();
}

}  // namespace psa::model
