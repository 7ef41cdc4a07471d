#include "model/hub/name.h"

#include <algorithm>
#include <filesystem>
#include <system_error>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"

namespace psa::model {
namespace {

// By the hub's rules, under which "--" can stand for "/" in its cache.
bool IsValidPart(absl::string_view part) {
  const auto is_word = [](char c) {
    return absl::ascii_isalnum(c) || c == '_';
  };
  return !part.empty() && part.size() <= 96 && is_word(part.front()) &&
         is_word(part.back()) && !absl::StrContains(part, "--") &&
         !absl::StrContains(part, "..") &&
         std::ranges::all_of(
             part, [&](char c) { return is_word(c) || c == '-' || c == '.'; });
}

bool Exists(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::exists(
      std::filesystem::symlink_status(path, ignored));
}

}  // namespace

std::optional<HubName> ParseHubName(absl::string_view text) {
  absl::ConsumePrefix(&text, "hf.co/");
  const std::pair<std::string, std::string> name =
      absl::StrSplit(text, absl::MaxSplits(':', 1));
  const std::pair<std::string, std::string> repo =
      absl::StrSplit(name.first, absl::MaxSplits('/', 1));
  if (!IsValidPart(repo.first) || !IsValidPart(repo.second) ||
      absl::EndsWith(text, ":"))
    return std::nullopt;
  return HubName{name.first, name.second};
}

bool SuggestsPath(const std::string& text) {
  return Exists(text.substr(0, text.find('/'))) ||
         text.substr(0, text.find(':')).ends_with(".gguf");
}

}  // namespace psa::model
