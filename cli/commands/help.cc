// The commands that describe the program itself.

#include <string>
#include <vector>

#include "base/status_macros.h"
#include "base/version.h"
#include "cli/commands/commands.h"
#include "cli/output/console.h"
#include "cli/usage/completion.h"
#include "cli/usage/man_page.h"

namespace psa::cli {

void AddHelpCommands(Command& root) {
  // It never runs, as NormalizeArguments turns it into --help.
  Command& help =
      root.AddSubcommand("help", "Describe a command and its flags");
  help.AddArguments("command", &help.Own<std::vector<std::string>>(), 0, 1,
                    "The command to describe");

  Command& completion = root.AddSubcommand(
      "completion", "Print a script that makes a shell complete the flags");
  auto& shell = completion.Own<std::vector<std::string>>();
  completion.AddArguments("shell", &shell, 1, 1, "bash or zsh");
  completion.OnRun([&root, &shell]() -> absl::Status {
    PSA_ASSIGN_OR_RETURN(const std::string script,
                         CompletionScript(root.Describe(), shell.front()));
    return Print(script);
  });

  root.AddSubcommand("man", "Print the man page").OnRun([&root] {
    return Print(ManPage(root.Describe(), kVersion));
  });
}

}  // namespace psa::cli
