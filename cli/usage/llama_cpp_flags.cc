#include "cli/usage/llama_cpp_flags.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"

namespace psa::cli {
namespace {

// In these tables, a list is words with spaces between them.

struct Alias {
  absl::string_view spellings;
  // Our flags, of which the first that the command has is meant.
  absl::string_view targets;
  // Whether llama.cpp takes -1 for what is our default.
  bool has_minus_one = false;
};

constexpr Alias kAliases[] = {
    {"-m -hf -hfr --hf-repo", "model"},
    {"-md --model-draft -hfd --hf-repo-draft", "draft-model"},
    {"-cmoe", "cpu-moe"},
    {"-ncmoe", "n-cpu-moe"},
    {"-c --ctx-size", "max-context"},
    {"-t", "threads", true},
    {"-np --parallel", "max-sequences", true},
    {"-ub --ubatch-size", "max-step-tokens"},
    {"-ctk -ctv --cache-type-k --cache-type-v", "kv-type"},
    {"-n --predict --n-predict", "max-tokens default-max-tokens", true},
    {"-p", "prompt"},
    {"-f --file", "prompt-file file"},
    {"-sys --system-prompt", "system"},
    {"-r --reverse-prompt", "stop"},
    {"-s", "seed", true},
    {"--temp --temperature", "temperature default-temperature"},
    {"--top-k", "default-top-k"},
    {"--top-p", "default-top-p"},
    {"--min-p", "default-min-p"},
    {"--repeat-penalty", "repetition-penalty default-repetition-penalty"},
    {"-a --alias", "served-model-name"},
    {"--chat-template-file", "chat-template"},
    {"--no-webui", "no-ui"},
    {"--ssl-cert-file", "tls-cert"},
    {"--ssl-key-file", "tls-key"},
};

struct Needless {
  absl::string_view spellings;
  bool takes_value;
  absl::string_view reason;
};

constexpr absl::string_view kGpuLayers = "-ngl --gpu-layers --n-gpu-layers";
constexpr absl::string_view kFlashAttention = "-fa --flash-attn";

constexpr Needless kNeedless[] = {
    {"--jinja", false, "chat templates are always Jinja"},
    {kFlashAttention, false, "attention is always fused"},
    {kGpuLayers, true, "a GPU takes all layers, unless --device is cpu"},
    {"-cb --cont-batching", false, "batching is always continuous"},
    {"-b --batch-size", true, "--max-step-tokens bounds a step"},
    {"-tb --threads-batch", true, "--threads serves prefill too"},
    {"--no-mmap --mlock", false, "the weights are always copied to memory"},
    {"--metrics", false, "a server always has /metrics"},
    {"--no-warmup", false, "there is no warm-up"},
};

struct Unsupported {
  absl::string_view spellings;
  absl::string_view advice;
};

constexpr Unsupported kUnsupported[] = {
    {"-hff --hf-file", "choose the file with --model OWNER/REPO:QUANT"},
    {"-mm --mmproj --embedding --embeddings --rerank --reranking",
     "PSA only reads and generates text"},
    {"--lora --lora-scaled", "merge the adapter into the model first"},
    {"-ot --override-tensor",
     "only experts can stay on the CPU; see --n-cpu-moe"},
    {"-ts --tensor-split -sm --split-mode",
     "a model runs on one GPU; see --workers"},
};

std::vector<absl::string_view> Words(absl::string_view list) {
  return absl::StrSplit(list, ' ');
}

bool Lists(absl::string_view list, absl::string_view word) {
  return std::ranges::count(Words(list), word) > 0;
}

absl::StatusOr<std::string> ValueOf(absl::string_view spelling,
                                    std::span<const std::string> following) {
  if (!following.empty()) return following.front();
  return absl::InvalidArgumentError(absl::StrCat(spelling, " needs a value"));
}

absl::StatusOr<TranslatedFlag> Translate(
    const Alias& alias, const FlagSpec& flag, absl::string_view spelling,
    std::span<const std::string> following) {
  if (!flag.takes_value) return TranslatedFlag{.flag = &flag};
  PSA_ASSIGN_OR_RETURN(std::string value, ValueOf(spelling, following));
  if (alias.has_minus_one && value == "-1") return TranslatedFlag{1};
  if (flag.name == "kv-type") {
    if (value != "q4_0" && value != "q8_0" && value != "f16") {
      return absl::InvalidArgumentError(absl::StrCat(
          spelling, " takes q4_0, q8_0 or f16 here, not \"", value, "\""));
    }
    if (value != "f16") value = value == "q8_0" ? "q8" : "k6v4";
  }
  return TranslatedFlag{1, &flag, value};
}

absl::StatusOr<TranslatedFlag> Ignore(const Needless& needless,
                                      const FlagSpec& device,
                                      absl::string_view spelling,
                                      std::span<const std::string> following) {
  TranslatedFlag translated = {
      .note = absl::StrCat(spelling, " is not needed: ", needless.reason)};
  if (needless.takes_value) {
    PSA_ASSIGN_OR_RETURN(const std::string value, ValueOf(spelling, following));
    if (needless.spellings == kGpuLayers && value == "0")
      return TranslatedFlag{1, &device, "cpu"};
    translated.words_taken = 1;
  }
  // Older releases of llama.cpp take this one without a value.
  if (needless.spellings == kFlashAttention && !following.empty() &&
      Lists("on off auto 0 1", following.front()))
    translated.words_taken = 1;
  return translated;
}

}  // namespace

absl::StatusOr<TranslatedFlag> TranslateLlamaCppFlag(
    const CommandSpec& command, absl::string_view spelling,
    std::span<const std::string> following) {
  for (const Alias& alias : kAliases) {
    if (!Lists(alias.spellings, spelling)) continue;
    for (const absl::string_view target : Words(alias.targets)) {
      if (const FlagSpec* flag = command.FindFlag(target))
        return Translate(alias, *flag, spelling, following);
    }
  }
  // The rest concern only commands that run a model.
  const FlagSpec* const device = command.FindFlag("device");
  if (device == nullptr) return absl::NotFoundError(spelling);
  for (const Needless& needless : kNeedless) {
    if (Lists(needless.spellings, spelling))
      return Ignore(needless, *device, spelling, following);
  }
  for (const auto& [spellings, advice] : kUnsupported) {
    if (!Lists(spellings, spelling)) continue;
    return absl::InvalidArgumentError(
        absl::StrCat(spelling, " is not supported: ", advice));
  }
  return absl::NotFoundError(spelling);
}

std::vector<absl::string_view> LlamaCppSpellings(absl::string_view name) {
  std::vector<absl::string_view> spellings;
  for (const Alias& alias : kAliases) {
    if (Lists(alias.targets, name)) spellings = Words(alias.spellings);
  }
  std::erase(spellings, absl::StrCat("--", name));
  return spellings;
}

}  // namespace psa::cli
