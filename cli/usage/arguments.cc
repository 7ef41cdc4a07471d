#include "cli/usage/arguments.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "cli/usage/llama_cpp_flags.h"

namespace psa::cli {
namespace {

// Levenshtein's.
size_t EditDistance(absl::string_view a, absl::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j < row.size(); ++j) {
      const size_t replaced = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

// Ends an error with the name of the spec that is most like `typed`, if any is.
template <typename Spec>
std::string Suggestion(absl::string_view typed, const std::vector<Spec>& specs,
                       absl::string_view dashes) {
  constexpr size_t kMostEdits = 2, kShortestPart = 4;
  std::vector<std::pair<size_t, std::string>> likely;
  for (const Spec& spec : specs) {
    const size_t edits = EditDistance(typed, spec.name);
    if (edits <= std::min(kMostEdits, typed.size() / 2) ||
        (typed.size() >= kShortestPart && absl::StrContains(spec.name, typed)))
      likely.emplace_back(edits, spec.name);
  }
  if (likely.empty()) return "; see --help";
  return absl::StrCat("; did you mean ", dashes,
                      std::ranges::min(likely).second, "?");
}

// A lone dash and a negative number are values.
bool IsFlag(absl::string_view word) {
  return word.size() > 1 && word[0] == '-' &&
         (word[1] == '-' || absl::ascii_isalpha(word[1]));
}

// Walks over the words, and follows the commands that they name.
class Normalizer {
 public:
  Normalizer(const CommandSpec& root, std::span<const std::string> words)
      : command_(&root), path_(root.name), rest_(words) {}

  absl::StatusOr<Arguments> Run() && {
    const bool wants_help = !rest_.empty() && rest_.front() == "help";
    if (wants_help) Take();
    while (!rest_.empty() && rest_.front() != "--") {
      const std::string& word = Take();
      const absl::Status status = IsFlag(word) ? AddFlag(word) : AddWord(word);
      if (status.ok()) continue;
      return absl::InvalidArgumentError(
          absl::StrCat(path_, ": ", status.message()));
    }
    if (wants_help) result_.words.emplace_back("--help");
    result_.words.insert(result_.words.end(), rest_.begin(), rest_.end());
    return std::move(result_);
  }

 private:
  const std::string& Take() {
    return std::exchange(rest_, rest_.subspan(1)).front();
  }

  absl::Status AddWord(const std::string& word) {
    result_.words.push_back(word);
    if (command_->subcommands.empty()) return absl::OkStatus();
    const CommandSpec* const subcommand = command_->FindSubcommand(word);
    if (subcommand == nullptr) {
      return absl::InvalidArgumentError(
          absl::StrCat("there is no command \"", Excerpt(word), "\"",
                       Suggestion(word, command_->subcommands, "")));
    }
    command_ = subcommand;
    absl::StrAppend(&path_, " ", word);
    return absl::OkStatus();
  }

  absl::Status AddFlag(const std::string& word) {
    const std::string spelling = word.substr(0, word.find('='));
    const FlagSpec* const flag =
        spelling == "-h"
            ? command_->FindFlag("help")
            : command_->FindFlag(absl::StripPrefix(spelling, "--"));
    if (flag != nullptr) {
      result_.words.push_back(word);
      // A value may look like a flag.
      if (flag->takes_value && word == spelling && !rest_.empty())
        result_.words.push_back(Take());
      return absl::OkStatus();
    }
    const bool joined = word != spelling;
    const std::string value[] = {joined ? word.substr(spelling.size() + 1)
                                        : ""};
    const absl::StatusOr<TranslatedFlag> translated = TranslateLlamaCppFlag(
        *command_, spelling, joined ? std::span(value) : rest_);
    if (absl::IsNotFound(translated.status())) return Unknown(spelling);
    PSA_RETURN_IF_ERROR(translated.status());
    if (!joined) rest_ = rest_.subspan(translated->words_taken);
    return AddTranslated(spelling, *translated);
  }

  absl::Status AddTranslated(const std::string& spelling,
                             const TranslatedFlag& translated) {
    const auto& [words_taken, flag, value, note] = translated;
    if (!note.empty()) result_.notes.push_back(note);
    if (flag == nullptr) return absl::OkStatus();
    // llama.cpp has a cache type for keys and one for values; we have one.
    const auto [earlier, is_first] = values_.emplace(flag->name, value);
    if (!is_first && flag->name != "stop") {
      if (earlier->second == value) return absl::OkStatus();
      return absl::InvalidArgumentError(
          absl::StrCat(spelling, " sets --", flag->name,
                       ", which an earlier flag set to another value"));
    }
    result_.words.push_back("--" + flag->name);
    if (flag->takes_value) result_.words.push_back(value);
    return absl::OkStatus();
  }

  absl::Status Unknown(absl::string_view spelling) const {
    if (!command_->subcommands.empty() && command_->FindFlag("version")) {
      return absl::InvalidArgumentError(
          absl::StrCat("a command must come first, as in `", path_, " serve ",
                       Excerpt(spelling), " ...`"));
    }
    const absl::string_view name =
        absl::StripPrefix(absl::StripPrefix(spelling, "-"), "-");
    return absl::InvalidArgumentError(
        absl::StrCat("there is no flag ", Excerpt(spelling),
                     Suggestion(name, command_->flags, "--")));
  }

  const CommandSpec* command_;
  // The names of that command and of those above it.
  std::string path_;
  std::span<const std::string> rest_;
  // What llama.cpp's flags have set so far, by our names.
  std::map<std::string, std::string> values_;
  Arguments result_;
};

}  // namespace

absl::StatusOr<Arguments> NormalizeArguments(
    const CommandSpec& root, std::span<const std::string> words) {
  return Normalizer(root, words).Run();
}

}  // namespace psa::cli
