#ifndef PSA_CLI_USAGE_MAN_PAGE_H_
#define PSA_CLI_USAGE_MAN_PAGE_H_

#include <string>

#include "absl/strings/string_view.h"
#include "cli/usage/command_spec.h"

namespace psa::cli {

// Every command and flag, in the roff that man(1) reads.
std::string ManPage(const CommandSpec& root, absl::string_view version);

}  // namespace psa::cli

#endif  // PSA_CLI_USAGE_MAN_PAGE_H_
