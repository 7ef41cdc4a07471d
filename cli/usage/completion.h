#ifndef PSA_CLI_USAGE_COMPLETION_H_
#define PSA_CLI_USAGE_COMPLETION_H_

#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "cli/usage/command_spec.h"

namespace psa::cli {

// A script that makes `shell`, which is bash or zsh, complete the commands, the
// flags, and the paths after flags that take one.
absl::StatusOr<std::string> CompletionScript(const CommandSpec& root,
                                             absl::string_view shell);

}  // namespace psa::cli

#endif  // PSA_CLI_USAGE_COMPLETION_H_
