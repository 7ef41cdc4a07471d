#include "model/gguf/open.h"

#include <algorithm>
#include <filesystem>
#include <limits>
#include <utility>

#include "absl/strings/str_format.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "model/errors.h"
#include "model/gguf/file.h"
#include "model/gguf/tokenizer.h"
#include "model/weights_binder.h"

namespace psa::model {
namespace {

// Each of these changes the results, unless it is 0.
constexpr absl::string_view kUnsupportedKeys[] = {
    "expert_count",
    "attn_logit_softcapping",
    "final_logit_softcapping",
    "logit_scale",
    "attention.clamp_kqv",
    "attention.max_alibi_bias",
    "attention.temperature_scale",
    "rope.scaling.yarn_log_multiplier",
};

// The functions below take `prefix`, such as "llama.", to put before each key.

absl::Status ReadSizes(const GgufFile& file, const std::string& prefix,
                       ModelDescription& model) {
  ModelConfig& sizes = model.sizes;
  PSA_ASSIGN_OR_RETURN(model.layer_count, file.Count(prefix + "block_count"));
  PSA_ASSIGN_OR_RETURN(sizes.max_context,
                       file.Count(prefix + "context_length"));
  PSA_ASSIGN_OR_RETURN(sizes.hidden_size,
                       file.Count(prefix + "embedding_length"));
  PSA_ASSIGN_OR_RETURN(model.mlp.size,
                       file.Count(prefix + "feed_forward_length"));
  PSA_ASSIGN_OR_RETURN(model.attention.query_heads,
                       file.Count(prefix + "attention.head_count"));
  PSA_ASSIGN_OR_RETURN(model.attention.kv_heads,
                       file.Count(prefix + "attention.head_count_kv", 0));
  PSA_ASSIGN_OR_RETURN(
      model.attention.head_size,
      file.Count(prefix + "attention.key_length",
                 sizes.hidden_size / std::max(model.attention.query_heads, 1)));
  PSA_ASSIGN_OR_RETURN(
      sizes.norm_epsilon,
      file.Number(prefix + "attention.layer_norm_rms_epsilon"));
  return absl::OkStatus();
}

absl::Status RefuseUnsupported(const GgufFile& file, const std::string& prefix,
                               int head_size) {
  const auto require = [&](absl::string_view name,
                           double usual) -> absl::Status {
    const std::string key = absl::StrCat(prefix, name);
    PSA_ASSIGN_OR_RETURN(const double value, file.Number(key, usual));
    if (value == usual) return absl::OkStatus();
    return Unsupported("setting ", key, " = ", value, "; it must be ", usual);
  };
  for (const absl::string_view name : kUnsupportedKeys) {
    PSA_RETURN_IF_ERROR(require(name, 0));
  }
  PSA_RETURN_IF_ERROR(require("attention.causal", 1));
  PSA_RETURN_IF_ERROR(require("rope.scaling.attn_factor", 1));
  PSA_RETURN_IF_ERROR(require("rope.scaling.yarn_ext_factor", 1));
  PSA_RETURN_IF_ERROR(require("attention.value_length", head_size));
  return require("rope.dimension_count", head_size);
}

absl::Status ReadRope(const GgufFile& file, const std::string& prefix,
                      ModelDescription& model) {
  RopeSettings& rope = model.rope;
  const std::string scaling = prefix + "rope.scaling.";
  PSA_ASSIGN_OR_RETURN(rope.base,
                       file.Number(prefix + "rope.freq_base", rope.base));
  PSA_ASSIGN_OR_RETURN(
      model.sliding_rope.base,
      file.Number(prefix + "rope.freq_base_swa", model.sliding_rope.base));
  // Old files have a factor under another key, and no type.
  PSA_ASSIGN_OR_RETURN(rope.factor,
                       file.Number(prefix + "rope.scale_linear", 0));
  PSA_ASSIGN_OR_RETURN(rope.factor,
                       file.Number(scaling + "factor", rope.factor));
  if (rope.factor == 0) rope.factor = 1;
  PSA_ASSIGN_OR_RETURN(const absl::string_view type,
                       file.String(scaling + "type", "linear"));
  if (type != "none") rope.scaling = std::string(type);
  PSA_ASSIGN_OR_RETURN(
      rope.original_context,
      file.Count(scaling + "original_context_length", model.sizes.max_context));
  PSA_ASSIGN_OR_RETURN(rope.beta_fast,
                       file.Number(scaling + "yarn_beta_fast", rope.beta_fast));
  PSA_ASSIGN_OR_RETURN(rope.beta_slow,
                       file.Number(scaling + "yarn_beta_slow", rope.beta_slow));
  PSA_ASSIGN_OR_RETURN(rope.magnitude,
                       file.Number(scaling + "yarn_attn_factor", 0));
  return absl::OkStatus();
}

absl::Status ReadAttention(const GgufFile& file, const std::string& prefix,
                           ModelDescription& model) {
  const bool gemma = model.family == Family::kGemma3;
  PSA_ASSIGN_OR_RETURN(model.sliding_window,
                       file.Count(prefix + "attention.sliding_window", 0));
  const std::string pattern = prefix + "attention.sliding_window_pattern";
  if (const auto slides = file.Numbers(pattern); slides.ok()) {
    model.sliding_layers.assign(slides->begin(), slides->end());
  } else {
    PSA_ASSIGN_OR_RETURN(model.full_layer_period,
                         file.Count(pattern, gemma ? 6 : 0));
  }
  // The file does not say so, but Gemma 3 27B alone scales by this.
  constexpr int kGemma27bLayers = 62;
  if (gemma && model.layer_count == kGemma27bLayers) {
    model.attention_divisor = 168;
  }
  return absl::OkStatus();
}

absl::StatusOr<ModelDescription> Describe(const GgufFile& file) {
  ModelDescription model{.format = FileFormat::kGguf};
  PSA_ASSIGN_OR_RETURN(const absl::string_view architecture,
                       file.String("general.architecture"));
  PSA_ASSIGN_OR_RETURN(model.family, FindFamily(model.format, architecture));
  PSA_ASSIGN_OR_RETURN(const absl::string_view type,
                       file.String("general.type", "model"));
  if (type == "adapter") {
    return Unsupported("file: a LoRA adapter; merge it into its model first");
  }
  model.sizes.architecture = std::string(architecture);
  const std::string prefix = absl::StrCat(architecture, ".");
  PSA_RETURN_IF_ERROR(ReadSizes(file, prefix, model));
  PSA_RETURN_IF_ERROR(
      RefuseUnsupported(file, prefix, model.attention.head_size));
  PSA_RETURN_IF_ERROR(ReadRope(file, prefix, model));
  PSA_RETURN_IF_ERROR(ReadAttention(file, prefix, model));
  return model;
}

// Takes from the tensors what other formats keep in the configuration.
absl::Status DescribeFromTensors(StoredTensors& tensors,
                                 ModelDescription& model) {
  if (const auto node = tensors.extract("rope_freqs.weight")) {
    PSA_ASSIGN_OR_RETURN(model.rope.divisors, ReadFloats(node.mapped()));
  }
  model.tied_output = !tensors.contains("output.weight");
  const auto embedding = tensors.find("token_embd.weight");
  if (embedding == tensors.end() || embedding->second.shape.empty()) {
    return Malformed("tensor \"token_embd.weight\" is missing");
  }
  model.sizes.vocabulary_size = std::min<int64_t>(
      embedding->second.shape[0], std::numeric_limits<int>::max());
  return absl::OkStatus();
}

// Adds one file's part to `checkpoint`. The first has the metadata.
absl::Status AddPart(const GgufFile& file, bool first, Checkpoint& checkpoint) {
  if (first) {
    PSA_ASSIGN_OR_RETURN(checkpoint.description, Describe(file));
    PSA_ASSIGN_OR_RETURN(const absl::string_view chat_template,
                         file.String("tokenizer.chat_template", ""));
    checkpoint.chat_template = std::string(chat_template);
    PSA_ASSIGN_OR_RETURN(const absl::string_view tool_template,
                         file.String("tokenizer.chat_template.tool_use", ""));
    checkpoint.tool_template = std::string(tool_template);
  }
  checkpoint.metadata.push_back(file.tables());
  return file.AddTensorsTo(checkpoint.tensors);
}

struct Part {
  std::unique_ptr<MappedFile> mapping;
  GgufFile file;
};

absl::StatusOr<Part> OpenPart(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(auto mapping, MappedFile::Open(path));
  absl::StatusOr<GgufFile> file = GgufFile::Parse(mapping->bytes());
  if (!file.ok()) return Locate(path, file.status());
  return Part{std::move(mapping), *std::move(file)};
}

std::string PartSuffix(int index, int count) {
  return absl::StrFormat("-%05d-of-%05d.gguf", int64_t{index} + 1, count);
}

}  // namespace

absl::StatusOr<Checkpoint> OpenGguf(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(Part named, OpenPart(path));
  const int count = std::max(named.file.Count("split.count").value_or(1), 1);
  const int named_index =
      count > 1 ? named.file.Count("split.no").value_or(0) : 0;
  absl::string_view stem = path;
  if (count == 1) {
    absl::ConsumeSuffix(&stem, ".gguf");
  } else if (!absl::ConsumeSuffix(&stem, PartSuffix(named_index, count))) {
    return Malformed(path, ": this is one of ", count,
                     " parts, so its name must end in ",
                     PartSuffix(named_index, count));
  }

  Checkpoint checkpoint;
  checkpoint.name = std::filesystem::path(std::string(stem)).filename();
  for (int index = 0; index < count; ++index) {
    const std::string part_path =
        count == 1 ? path : absl::StrCat(stem, PartSuffix(index, count));
    Part part;
    if (index == named_index) {
      std::swap(part, named);
    } else {
      PSA_ASSIGN_OR_RETURN(part, OpenPart(part_path));
    }
    checkpoint.files.push_back(std::move(part.mapping));
    if (index == 0) {
      checkpoint.read_tokenizer = [file = part.file, part_path] {
        absl::StatusOr<TokenizerSpec> spec = ReadGgufTokenizer(file);
        if (!spec.ok()) spec = Locate(part_path, spec.status());
        return spec;
      };
    }
    const absl::Status status = AddPart(part.file, index == 0, checkpoint);
    if (!status.ok()) return Locate(part_path, status);
  }
  const absl::Status status =
      DescribeFromTensors(checkpoint.tensors, checkpoint.description);
  if (!status.ok()) return Locate(path, status);
  return checkpoint;
}

}  // namespace psa::model
