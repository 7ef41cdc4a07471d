#include "model/gguf/tokenizer.h"

#include <string>

#include "absl/strings/match.h"
#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

constexpr absl::string_view kLlama3Pattern =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3})"
    R"(| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr absl::string_view kQwenPattern =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N})"
    R"(| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr absl::string_view kTekkenPattern =
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+)"
    R"(|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*)"
    R"(|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";

constexpr absl::string_view kQwen35Pattern =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N})"
    R"(| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr absl::string_view kO200kPattern =
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+)"
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)?)"
    R"(|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*)"
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)?)"
    R"(|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";

// A file that names no pre-tokenizer may still tell it by its architecture, or
// by a token that only Llama 3 has.
absl::string_view GuessPreTokenizer(const GgufFile& file,
                                    const TokenizerSpec& spec) {
  const absl::string_view architecture =
      file.String("general.architecture").value_or("");
  if (absl::StartsWith(architecture, "qwen35")) return "qwen35";
  if (absl::StartsWith(architecture, "qwen")) return "qwen2";
  if (architecture == "mistral3") return "tekken";
  if (architecture == "gpt-oss" || architecture == "muse-glimmer" ||
      absl::StartsWith(architecture, "inkling2"))
    return "gpt-4o";
  for (size_t id = 0; id < spec.spellings.size(); ++id) {
    if (spec.spellings[id] == "<|start_header_id|>") return "llama-bpe";
  }
  return "default";
}

// GGUF only names the steps before merging; this says what the names mean.
absl::Status SetPreTokenizer(absl::string_view name, TokenizerSpec& spec) {
  const bool tekken = name == "tekken" || name == "pixtral";
  if (name == "llama-bpe" || name == "llama3" || name == "llama-v3" || tekken) {
    spec.split_patterns.emplace_back(tekken ? kTekkenPattern : kLlama3Pattern);
    spec.prefer_whole_words = true;
    spec.add_bos = true;
  } else if (name == "qwen2" || name == "deepseek-r1-qwen" ||
             name == "qwen35") {
    spec.split_patterns.emplace_back(name == "qwen35" ? kQwen35Pattern
                                                      : kQwenPattern);
    spec.normalize_to_nfc = true;
  } else if (name == "gpt-4o" || name == "llama4" || name == "inkling2") {
    spec.split_patterns.emplace_back(kO200kPattern);
    spec.prefer_whole_words = true;
  } else if (name == "default") {
    // What llama.cpp does when it cannot tell.
    spec.split_patterns = {R"([\p{P}$+<=>^~|]+)", std::string(kGpt2Pattern),
                           R"(\p{N}+)", "[0-9]{3}"};
  } else if (name == "smaug-bpe") {
    spec.split_patterns.emplace_back(kLlama3Pattern);
  } else if (name == "smollm") {
    spec.split_patterns = {R"(\p{N})", std::string(kGpt2Pattern)};
  } else if (name == "gpt-2") {
    spec.split_patterns.emplace_back(kGpt2Pattern);
  } else {
    return Unsupported("pre-tokenizer ", Quoted(name),
                       " in tokenizer.ggml.pre");
  }
  return absl::OkStatus();
}

absl::Status ReadMerges(const GgufFile& file, TokenizerSpec& spec) {
  PSA_ASSIGN_OR_RETURN(const auto merges,
                       file.Strings("tokenizer.ggml.merges"));
  for (const absl::string_view merge : merges) {
    PSA_RETURN_IF_ERROR(AddJoinedMerge(merge, spec));
  }
  return absl::OkStatus();
}

absl::Status ReadByteLevel(const GgufFile& file, TokenizerSpec& spec) {
  spec.alphabet = Alphabet::kByteLevel;
  PSA_ASSIGN_OR_RETURN(absl::string_view name,
                       file.String("tokenizer.ggml.pre", ""));
  if (name.empty() || name == "default") name = GuessPreTokenizer(file, spec);
  PSA_RETURN_IF_ERROR(SetPreTokenizer(name, spec));
  return ReadMerges(file, spec);
}

absl::Status ReadSentencePiece(const GgufFile& file, TokenizerSpec& spec) {
  spec.alphabet = Alphabet::kSentencePiece;
  spec.add_bos = true;
  spec.added_tokens_match_space_sign = true;
  spec.bos = 1;
  spec.eos = 2;
  PSA_ASSIGN_OR_RETURN(spec.scores, file.Numbers("tokenizer.ggml.scores"));
  const bool gemma = absl::StartsWith(
      file.String("general.architecture").value_or(""), "gemma");
  PSA_ASSIGN_OR_RETURN(
      const int add_space,
      file.Count("tokenizer.ggml.add_space_prefix", gemma ? 0 : 1));
  if (add_space != 0) spec.space_prefix = SpacePrefix::kEveryRun;
  return absl::OkStatus();
}

TokenKind KindOf(float token_type) {
  // 1 is a normal token, and 2 the one for unknown text.
  if (token_type == 2 || token_type == 3) return TokenKind::kControl;
  if (token_type == 4) return TokenKind::kAdded;
  if (token_type == 5) return TokenKind::kUnused;
  if (token_type == 6) return TokenKind::kByte;
  return TokenKind::kNormal;
}

absl::Status ReadTokens(const GgufFile& file, TokenizerSpec& spec) {
  PSA_ASSIGN_OR_RETURN(const auto types,
                       file.Numbers("tokenizer.ggml.token_type"));
  PSA_ASSIGN_OR_RETURN(const auto spellings,
                       file.Strings("tokenizer.ggml.tokens"));
  if (types.size() != spellings.size()) {
    return Malformed("there are ", types.size(), " token types for ",
                     spellings.size(), " tokens");
  }
  for (size_t id = 0; id < spellings.size(); ++id) {
    spec.kinds.push_back(KindOf(types[id]));
    spec.spellings.Add(spellings[id]);
  }
  return absl::OkStatus();
}

void ReadSpecialTokens(const GgufFile& file, TokenizerSpec& spec) {
  // Some converters write -1 for a token that the model lacks.
  const auto find = [&](absl::string_view role) {
    return file.Count(absl::StrCat("tokenizer.ggml.", role, "_token_id"));
  };
  if (const auto id = find("bos"); id.ok()) spec.bos = *id;
  if (const auto id = find("eos"); id.ok()) spec.eos = *id;
  for (const absl::string_view role : {"eot", "eom"}) {
    if (const auto id = find(role); id.ok()) spec.end_tokens.push_back(*id);
  }
  spec.add_bos =
      file.Count("tokenizer.ggml.add_bos_token").value_or(spec.add_bos) != 0;
}

}  // namespace

absl::StatusOr<TokenizerSpec> ReadGgufTokenizer(const GgufFile& file) {
  TokenizerSpec spec;
  PSA_ASSIGN_OR_RETURN(absl::string_view model,
                       file.String("tokenizer.ggml.model"));
  // Ollama's converter calls Gemma 4's tokenizer "llama", although its merges
  // and not its scores say how it joins tokens.
  if (model == "llama" && file.Has("tokenizer.ggml.merges") &&
      file.String("tokenizer.ggml.pre").value_or("") == "gemma4")
    model = "gemma4";
  if (model != "gpt2" && model != "llama" && model != "gemma4")
    return Unsupported("tokenizer ", Quoted(model), " in tokenizer.ggml.model");
  PSA_RETURN_IF_ERROR(ReadTokens(file, spec));
  if (model == "gpt2") {
    PSA_RETURN_IF_ERROR(ReadByteLevel(file, spec));
  } else if (model == "llama") {
    PSA_RETURN_IF_ERROR(ReadSentencePiece(file, spec));
  } else {
    spec.alphabet = Alphabet::kSentencePiece;
    PSA_RETURN_IF_ERROR(ReadMerges(file, spec));
  }
  ReadSpecialTokens(file, spec);
  // Gemma 4 needs its BOS, whatever early files say.
  spec.add_bos = spec.add_bos || model == "gemma4";
  return spec;
}

}  // namespace psa::model
