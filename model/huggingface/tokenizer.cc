#include "model/huggingface/tokenizer.h"

#include <optional>
#include <string>
#include <vector>

#include "absl/strings/match.h"
#include "base/status_macros.h"
#include "model/config.h"
#include "model/errors.h"

namespace psa::model {
namespace {

// Calls `visit` on `step`, or on each step of it if it is a Sequence.
template <typename Visit>
void ForEachStep(const JsonField& step, absl::string_view list, Visit visit) {
  if (!step) return;
  if (step["type"].String() != "Sequence") return visit(step);
  for (const JsonField& inner : step[list].Items()) visit(inner);
}

void Refuse(const JsonField& step, absl::string_view stage) {
  step.Fail(Unsupported(stage, " ", Quoted(step["type"].String()),
                        ", or its settings"));
}

// Turns the steps before merging into the fields of a TokenizerSpec.
class StepReader {
 public:
  explicit StepReader(TokenizerSpec& spec) : spec_(spec) {}

  void Read(const JsonField& tokenizer) {
    ForEachStep(tokenizer["normalizer"], "normalizers",
                [&](const JsonField& step) {
                  if (!ReadNormalizer(step)) Refuse(step, "normalizer");
                });
    ForEachStep(tokenizer["pre_tokenizer"], "pretokenizers",
                [&](const JsonField& step) {
                  if (!ReadPreTokenizer(step)) Refuse(step, "pre-tokenizer");
                });
    if (!alphabet_ || (alphabet_ == Alphabet::kSentencePiece &&
                       !tokenizer["model"]["byte_fallback"].Bool(false))) {
      tokenizer.Fail(Unsupported(
          "tokenizer: it is neither byte-level nor has byte_fallback"));
    }
    spec_.alphabet = alphabet_.value_or(Alphabet::kByteLevel);
  }

 private:
  // These return false for a step that is not supported.

  bool ReadNormalizer(const JsonField& step) {
    const absl::string_view type = step["type"].String();
    if (type == "NFC") {
      spec_.normalize_to_nfc = true;
    } else if (type == "Prepend" &&
               step["prepend"].String() == kSentencePieceSpace) {
      spec_.space_prefix = SpacePrefix::kEveryRun;
    } else if (type == "Replace" &&
               step["pattern"]["String"].String("") == " " &&
               step["content"].String() == kSentencePieceSpace) {
      alphabet_ = Alphabet::kSentencePiece;
    } else {
      return false;
    }
    return true;
  }

  bool ReadPreTokenizer(const JsonField& step) {
    const absl::string_view type = step["type"].String();
    // Later steps would see respelled text. Gemma's then splits at spaces, of
    // which none is left.
    if (alphabet_) {
      return type == "Split" && step["pattern"]["String"].String("") == " " &&
             !step["invert"].Bool(false);
    }
    if (type == "Metaspace") return ReadMetaspace(step);
    if (type == "ByteLevel" && !step["add_prefix_space"].Bool(true)) {
      alphabet_ = Alphabet::kByteLevel;
      if (step["use_regex"].Bool(true)) AddSplit(kGpt2Pattern);
    } else if (type == "Digits") {
      AddSplit(step["individual_digits"].Bool() ? R"(\p{N})" : R"(\p{N}+)");
    } else if (type == "Split" && step["behavior"].String() == "Isolated" &&
               step["pattern"].Has("Regex")) {
      AddSplit(step["pattern"]["Regex"].String());
    } else {
      return false;
    }
    return true;
  }

  bool ReadMetaspace(const JsonField& step) {
    // It would put its prefix before each part of an earlier split.
    if (!spec_.split_patterns.empty()) return false;
    alphabet_ = Alphabet::kSentencePiece;
    const absl::string_view scheme = step["prepend_scheme"].String(
        step["add_prefix_space"].Bool(true) ? "always" : "never");
    if (scheme == "always") spec_.space_prefix = SpacePrefix::kEveryRun;
    if (scheme == "first") spec_.space_prefix = SpacePrefix::kFirstRun;
    spec_.prefix_doubles_space = false;
    if (step["split"].Bool(true)) AddSplit(" [^ ]*");
    return step["replacement"].String() == kSentencePieceSpace;
  }

  void AddSplit(absl::string_view pattern) {
    spec_.split_patterns.emplace_back(pattern);
  }

  TokenizerSpec& spec_;
  std::optional<Alphabet> alphabet_;
};

void ReadMerges(const JsonField& model, TokenizerSpec& spec) {
  for (const absl::string_view key :
       {"continuing_subword_prefix", "end_of_word_suffix"}) {
    if (!model[key].String("").empty())
      model.Fail(Unsupported("setting ", key));
  }
  spec.prefer_whole_words = model["ignore_merges"].Bool(false);
  for (const JsonField& merge : model["merges"].Items()) {
    if (merge->is_string()) {
      model.Fail(AddJoinedMerge(merge.String(), spec));
      continue;
    }
    const size_t before = spec.merges.size();
    for (const JsonField& side : merge.Items()) spec.merges.Add(side.String());
    if (spec.merges.size() != before + 2) {
      model.Fail(Malformed("a merge is not a pair"));
    }
  }
}

bool SpellsByte(absl::string_view spelling) {
  return spelling.size() == 6 && absl::StartsWith(spelling, "<0x") &&
         spelling.back() == '>';
}

void ReadTokens(const JsonField& tokenizer, TokenizerSpec& spec) {
  // Ids come in any order, and may leave gaps.
  std::vector<absl::string_view> spellings;
  const auto set = [&](int id, absl::string_view spelling, TokenKind kind) {
    if (id >= kMaxVocabularySize) {
      return tokenizer.Fail(Malformed("the token id ", id, " is too large"));
    }
    if (id >= std::ssize(spellings)) {
      spellings.resize(id + 1);
      spec.kinds.resize(id + 1, TokenKind::kUnused);
    }
    spellings[id] = spelling;
    spec.kinds[id] = kind;
  };
  const JsonField vocabulary = tokenizer["model"]["vocab"];
  for (const JsonField& entry : vocabulary.Members()) {
    const bool is_byte =
        spec.alphabet == Alphabet::kSentencePiece && SpellsByte(entry.key());
    set(entry.Count(), entry.key(),
        is_byte ? TokenKind::kByte : TokenKind::kNormal);
  }
  for (const JsonField& added : tokenizer["added_tokens"].Items()) {
    const absl::string_view spelling = added["content"].String();
    for (const absl::string_view key : {"lstrip", "rstrip", "single_word"}) {
      if (!added[key].Bool(false)) continue;
      added.Fail(Unsupported("setting ", key, " of token ", Quoted(spelling)));
    }
    set(added["id"].Count(), spelling,
        added["special"].Bool(false) ? TokenKind::kControl : TokenKind::kAdded);
  }
  for (const absl::string_view spelling : spellings) {
    spec.spellings.Add(spelling);
  }
}

// The post-processor's template for one text says whether BOS leads it.
void ReadBos(const JsonField& step, TokenizerSpec& spec) {
  const auto pieces = step["single"].Items();
  if (pieces.empty()) return;
  const JsonField name = pieces.front()["SpecialToken"]["id"];
  if (!name) return;
  for (const JsonField& id :
       step["special_tokens"][name.String()]["ids"].Items()) {
    spec.bos = id.Count();
    spec.add_bos = true;
  }
}

// `token` is a spelling, or an object that holds one.
void FindToken(const JsonField& token, const TokenizerSpec& spec,
               std::optional<int32_t>& id) {
  if (!token) return;
  const absl::string_view spelling =
      token->is_object() ? token["content"].String() : token.String();
  for (size_t i = 0; i < spec.spellings.size(); ++i) {
    if (spec.spellings[i] == spelling && !spelling.empty()) id = i;
  }
}

}  // namespace

absl::StatusOr<TokenizerSpec> ReadTokenizerJson(const JsonField& tokenizer) {
  const JsonField model = tokenizer["model"];
  if (const absl::string_view type = model["type"].String("BPE");
      type != "BPE") {
    return Unsupported("tokenizer ", Quoted(type), "; BPE is supported");
  }
  TokenizerSpec spec;
  StepReader(spec).Read(tokenizer);
  ReadMerges(model, spec);
  ReadTokens(tokenizer, spec);
  ForEachStep(tokenizer["post_processor"], "processors",
              [&](const JsonField& step) { ReadBos(step, spec); });
  PSA_RETURN_IF_ERROR(tokenizer.status());
  return spec;
}

absl::Status ApplyTokenizerConfig(const JsonField& config,
                                  TokenizerSpec& spec) {
  FindToken(config["bos_token"], spec, spec.bos);
  FindToken(config["eos_token"], spec, spec.eos);
  spec.add_bos = config["add_bos_token"].Bool(spec.add_bos);
  return config.status();
}

absl::Status ApplyTokenIds(const JsonField& config, TokenizerSpec& spec) {
  const auto is_token = [&](int64_t id) {
    return id >= 0 && id < std::ssize(spec.kinds);
  };
  const auto add_end = [&](int64_t id) {
    if (!is_token(id)) return;
    spec.end_tokens.push_back(id);
    if (!spec.eos) spec.eos = id;
  };
  if (const JsonField ends = config["eos_token_id"]; ends->is_array()) {
    for (const JsonField& id : ends.Items()) add_end(id.Integer());
  } else {
    add_end(ends.Integer(-1));
  }
  const int64_t bos = config["bos_token_id"].Integer(-1);
  if (!spec.bos && is_token(bos)) spec.bos = bos;
  return config.status();
}

}  // namespace psa::model
