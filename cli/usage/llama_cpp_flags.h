// What llama.cpp's common flags mean here.

#ifndef PSA_CLI_USAGE_LLAMA_CPP_FLAGS_H_
#define PSA_CLI_USAGE_LLAMA_CPP_FLAGS_H_

#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "cli/usage/command_spec.h"

namespace psa::cli {

struct TranslatedFlag {
  // How many of the words after the flag were its value.
  int words_taken = 0;
  // Our flag, or null if none is needed.
  const FlagSpec* flag = nullptr;
  std::string value;
  // What to tell the user, if anything.
  std::string note;
};

// `following` are the words after `spelling`, which has its dashes. It is a
// NotFound error if that is no flag of llama.cpp's that suits the command.
absl::StatusOr<TranslatedFlag> TranslateLlamaCppFlag(
    const CommandSpec& command, absl::string_view spelling,
    std::span<const std::string> following);

// llama.cpp's spellings of our flag `name`.
std::vector<absl::string_view> LlamaCppSpellings(absl::string_view name);

}  // namespace psa::cli

#endif  // PSA_CLI_USAGE_LLAMA_CPP_FLAGS_H_
