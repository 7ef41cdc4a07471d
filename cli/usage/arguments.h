// Checks a command line, and brings it to the form that the parser takes.

#ifndef PSA_CLI_USAGE_ARGUMENTS_H_
#define PSA_CLI_USAGE_ARGUMENTS_H_

#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "cli/usage/command_spec.h"

namespace psa::cli {

struct Arguments {
  std::vector<std::string> words;
  // What to tell the user of flags that have no effect.
  std::vector<std::string> notes;
};

// Replaces llama.cpp's flags by ours, and `help COMMAND` by `COMMAND --help`. A
// flag or command that is unknown is an error, which begins with the name of
// the command and suggests what may have been meant.
absl::StatusOr<Arguments> NormalizeArguments(
    const CommandSpec& root, std::span<const std::string> words);

}  // namespace psa::cli

#endif  // PSA_CLI_USAGE_ARGUMENTS_H_
