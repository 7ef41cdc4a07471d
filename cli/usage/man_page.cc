#include "cli/usage/man_page.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace psa::cli {
namespace {

// The empty escape in front keeps a leading dot or quote from being a request.
std::string Escape(absl::string_view text) {
  return "\\&" + absl::StrReplaceAll(text, {{"\\", "\\e"}, {"-", "\\-"}});
}

std::string Entry(const FlagSpec& flag) {
  std::string entry =
      absl::StrCat(".TP\n\\fB", Escape("--" + flag.name), "\\fR");
  if (flag.takes_value)
    absl::StrAppend(&entry, " \\fI", flag.is_path ? "PATH" : "VALUE", "\\fR");
  absl::StrAppend(&entry, "\n", Escape(flag.help), ".\n");
  if (!flag.default_value.empty())
    absl::StrAppend(&entry, "Default: ", Escape(flag.default_value), ".\n");
  absl::StrAppend(&entry, "Variable: ", flag.variable, ".\n");
  return entry;
}

std::string Sections(const CommandSpec& parent, const std::string& path) {
  std::string sections;
  for (const CommandSpec& command : parent.subcommands) {
    const std::string name = absl::StrCat(path, " ", command.name);
    absl::StrAppend(&sections, ".SS ", Escape(name), " ",
                    absl::AsciiStrToUpper(command.arguments), "\n",
                    Escape(command.description), ".\n");
    for (const FlagSpec& flag : command.flags) {
      // --help and the parent's flags are not listed again.
      if (parent.FindFlag(flag.name) == nullptr) sections += Entry(flag);
    }
    sections += Sections(command, name);
  }
  return sections;
}

}  // namespace

std::string ManPage(const CommandSpec& root, absl::string_view version) {
  return absl::StrCat(
      ".TH ", absl::AsciiStrToUpper(root.name), " 1 \"\" \"", root.name, " ",
      version, "\"\n.SH NAME\n", root.name, " \\- ", root.description,
      "\n.SH SYNOPSIS\n\\fB", root.name,
      "\\fR \\fICOMMAND\\fR [\\fIFLAG\\fR]...\n"
      ".SH DESCRIPTION\n"
      "Every flag can also be set by its variable; the flag wins.\n"
      "Every command takes \\fB\\-\\-help\\fR.\n"
      ".SH COMMANDS\n",
      Sections(root, root.name),
      ".SH EXIT STATUS\n"
      "0 on success, 1 for an error, and 2 for a flag or variable that does "
      "not parse.\n"
      ".SH SEE ALSO\n"
      "The manual, in the folder \\fIshare/doc/",
      root.name, "\\fR beside the program's \\fIbin\\fR.\n");
}

}  // namespace psa::cli
