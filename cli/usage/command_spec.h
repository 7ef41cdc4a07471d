// What a command accepts, as plain data.

#ifndef PSA_CLI_USAGE_COMMAND_SPEC_H_
#define PSA_CLI_USAGE_COMMAND_SPEC_H_

#include <algorithm>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::cli {

struct FlagSpec {
  // Without its dashes.
  std::string name;
  std::string help;
  bool takes_value = false;
  bool is_path = false;
  // Each is empty if there is none.
  std::string default_value;
  std::string variable;
};

struct CommandSpec {
  // These two return null if there is none of that name.
  const FlagSpec* FindFlag(absl::string_view wanted) const {
    const auto found = std::ranges::find(flags, wanted, &FlagSpec::name);
    return found == flags.end() ? nullptr : &*found;
  }
  const CommandSpec* FindSubcommand(absl::string_view wanted) const {
    const auto found =
        std::ranges::find(subcommands, wanted, &CommandSpec::name);
    return found == subcommands.end() ? nullptr : &*found;
  }

  std::string name;
  std::string description;
  // The name of the words that it takes beside flags; empty if it takes none.
  std::string arguments;
  // Those that it takes from the commands above it are included.
  std::vector<FlagSpec> flags;
  std::vector<CommandSpec> subcommands;
};

}  // namespace psa::cli

#endif  // PSA_CLI_USAGE_COMMAND_SPEC_H_
