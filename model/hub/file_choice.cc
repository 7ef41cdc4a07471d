#include "model/hub/file_choice.h"

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_join.h"
#include "base/status_macros.h"
#include "model/errors.h"
#include "model/gguf/open.h"
#include "model/huggingface/open.h"
#include "model/quantize/quantization.h"

namespace psa::model {
namespace {

// A GGUF model, which may have several parts.
struct Candidate {
  // Its path, without the part's number and the extension.
  std::string stem;
  // 0 if its name has no number.
  int parts = 0;
};

// Projectors for images, statistics for quantising, and models for drafts.
bool IsAccessory(const std::string& path) {
  const std::string lower = "/" + absl::AsciiStrToLower(path);
  const std::string name = lower.substr(lower.rfind('/') + 1);
  const auto is_draft = [&](const std::string& kind) {
    return name.starts_with(kind + "-") ||
           absl::StrContains(lower, "/" + kind + "/");
  };
  return absl::StrContains(name, "mmproj") || name.starts_with("imatrix") ||
         name.ends_with("imatrix.gguf") ||
         std::ranges::any_of(std::array{"mtp", "eagle3", "dflash"}, is_draft);
}

// Those with the shortest names first, which are the plain variants.
std::vector<Candidate> ListCandidates(std::span<const HubFile> files) {
  constexpr absl::string_view kExtension = ".gguf";
  constexpr size_t kDigits = 5;
  const size_t suffix = GgufPartSuffix(0, 1).size();
  std::vector<Candidate> candidates;
  for (const auto& [path, size, oid] : files) {
    if (!absl::EndsWith(path, kExtension) || IsAccessory(path)) continue;
    Candidate found = {path.substr(0, path.size() - kExtension.size())};
    if (path.size() > suffix &&
        path.substr(found.stem.size() - kDigits - 4, 4) == "-of-" &&
        absl::SimpleAtoi(found.stem.substr(found.stem.size() - kDigits),
                         &found.parts)) {
      if (!path.ends_with(GgufPartSuffix(0, found.parts))) continue;
      found.stem.resize(path.size() - suffix);
    }
    candidates.push_back(std::move(found));
  }
  std::ranges::sort(candidates, {}, [](const Candidate& candidate) {
    return std::pair(candidate.stem.size(), candidate.stem);
  });
  return candidates;
}

// As a whole word, so that Q4_K is not Q4_K_M, nor F16 BF16.
bool HasTag(const Candidate& candidate, const std::string& tag) {
  const std::string name =
      "/" + absl::AsciiStrToLower(candidate.stem) + ".gguf.";
  const std::string word = absl::AsciiStrToLower(tag);
  for (size_t at = name.find(word, 1); at != name.npos;
       at = name.find(word, at + 1)) {
    if (!absl::ascii_isalnum(name[at - 1]) &&
        absl::StrContains(".-/", name[at + word.size()]))
      return true;
  }
  return false;
}

absl::StatusOr<FileChoice> ChooseParts(std::span<const HubFile> files,
                                       const Candidate& model) {
  FileChoice choice = {.is_gguf = true};
  for (int part = 0; part < std::max(model.parts, 1); ++part) {
    PSA_ASSIGN_OR_RETURN(
        choice.files.emplace_back(),
        FindFile(files, model.stem + (model.parts > 0
                                          ? GgufPartSuffix(part, model.parts)
                                          : ".gguf")));
  }
  return choice;
}

absl::StatusOr<FileChoice> ChooseFolder(std::span<const HubFile> files) {
  FileChoice choice;
  for (const char* path : {"config.json", "tokenizer.json"}) {
    PSA_ASSIGN_OR_RETURN(choice.files.emplace_back(), FindFile(files, path));
  }
  for (const char* path : kOptionalFolderFiles) {
    if (const auto file = FindFile(files, path); file.ok())
      choice.files.push_back(*file);
  }
  const absl::StatusOr<HubFile> whole = FindFile(files, kWholeWeights);
  PSA_ASSIGN_OR_RETURN(choice.files.emplace_back(),
                       whole.ok() ? whole : FindFile(files, kShardIndex));
  return choice;
}

absl::Status NoneChosen(std::span<const Candidate> candidates,
                        const std::string& quant) {
  constexpr size_t kMostNamed = 40;
  if (candidates.empty())
    return absl::NotFoundError("it has neither GGUF files nor safetensors");
  return absl::NotFoundError(absl::StrCat(
      "it has no GGUF file for ", quant.empty() ? "Q4_K_M or Q8_0" : quant,
      "; after a \":\", name the quantisation of one of ",
      absl::StrJoin(candidates.first(std::min(candidates.size(), kMostNamed)),
                    ", ", [](std::string* to, const Candidate& candidate) {
                      *to += Quoted(candidate.stem);
                    })));
}

}  // namespace

absl::StatusOr<HubFile> FindFile(std::span<const HubFile> files,
                                 const std::string& path) {
  const auto found = std::ranges::find(files, path, &HubFile::path);
  if (found != files.end()) return *found;
  return absl::NotFoundError(absl::StrCat("it has no file ", Quoted(path)));
}

absl::StatusOr<FileChoice> ChooseFiles(std::span<const HubFile> files,
                                       const std::string& quant) {
  const std::vector<Candidate> candidates = ListCandidates(files);
  const std::vector<std::string> usual = {"Q4_K_M", "Q8_0"};
  for (const std::string& tag : quant.empty() ? usual : std::vector{quant}) {
    for (const Candidate& candidate : candidates) {
      if (HasTag(candidate, tag)) return ChooseParts(files, candidate);
    }
  }
  const bool has_safetensors =
      FindFile(files, kWholeWeights).ok() || FindFile(files, kShardIndex).ok();
  if (quant.empty()) {
    if (has_safetensors) return ChooseFolder(files);
    if (candidates.size() == 1) return ChooseParts(files, candidates[0]);
  } else if (has_safetensors && candidates.empty()) {
    if (ParseQuantization(quant)) return ChooseFolder(files);
    return absl::NotFoundError(absl::StrCat(
        "it has no GGUF files, and safetensors can be quantised to Q4_K_M or "
        "Q8_0 but not to ",
        Quoted(quant)));
  }
  return NoneChosen(candidates, quant);
}

}  // namespace psa::model
