#include "cli/usage/completion.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace psa::cli {
namespace {

constexpr char kBash[] =
    R"sh(# Sets the caller's variables to what the command $1 takes.
_@NAME@_describe() {
  case $1 in
@CASES@  esac
}

_@NAME@() {
  local command=@NAME@ commands flags valued paths word
  local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  _@NAME@_describe "$command"
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $word != help && " $commands " == *" $word "* ]] || continue
    command="$command $word"
    _@NAME@_describe "$command"
  done
  # Bash makes three words of --flag=value.
  [[ $previous != "=" ]] || previous=${COMP_WORDS[COMP_CWORD - 2]}
  [[ $current != "=" ]] || current=
  if [[ " $paths " == *" $previous "* ]]; then
    local IFS=$'\n'
    compopt -o filenames 2>/dev/null
    COMPREPLY=($(compgen -f -- "$current"))
  elif [[ " $valued " == *" $previous "* ]]; then
    COMPREPLY=()
  elif [[ $current == -* ]]; then
    COMPREPLY=($(compgen -W "$flags" -- "$current"))
  else
    COMPREPLY=($(compgen -W "$commands" -- "$current"))
  fi
}

complete -F _@NAME@ @NAME@
)sh";

// Zsh runs the script for bash.
constexpr char kZshPrelude[] =
    "(( $+functions[compdef] )) || { autoload -U compinit && compinit; }\n"
    "autoload -U +X bashcompinit && bashcompinit\n\n";

// Names need no quoting: they are letters, digits and dashes.
std::string Cases(const CommandSpec& command, const std::string& path) {
  std::string commands, flags, valued, paths, below;
  for (const CommandSpec& subcommand : command.subcommands) {
    absl::StrAppend(&commands, " ", subcommand.name);
    below += Cases(subcommand, absl::StrCat(path, " ", subcommand.name));
  }
  for (const FlagSpec& flag : command.flags) {
    absl::StrAppend(&flags, " --", flag.name);
    if (flag.takes_value)
      absl::StrAppend(flag.is_path ? &paths : &valued, " --", flag.name);
  }
  return absl::StrCat("    '", path, "')\n      commands='", commands,
                      "'\n      flags='", flags, "'\n      valued='", valued,
                      "'\n      paths='", paths, "'\n      ;;\n", below);
}

}  // namespace

absl::StatusOr<std::string> CompletionScript(const CommandSpec& root,
                                             absl::string_view shell) {
  if (shell != "bash" && shell != "zsh") {
    return absl::InvalidArgumentError(
        absl::StrCat("the shell must be bash or zsh, not \"", shell, "\""));
  }
  return absl::StrCat(
      shell == "zsh" ? kZshPrelude : "",
      absl::StrReplaceAll(
          kBash, {{"@NAME@", root.name}, {"@CASES@", Cases(root, root.name)}}));
}

}  // namespace psa::cli
