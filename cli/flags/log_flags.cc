#include "cli/flags/log_flags.h"

#include <csignal>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "grpc/support/log.h"

namespace psa::cli {

void LogFlags::AddTo(Command& command) {
  command.AddFlag("log-format", &format_, "text, or json for an object a line");
  command.AddFlag("quiet", &quiet_, "Log only warnings and errors");
}

absl::Status LogFlags::Apply(absl::string_view process) const {
  if (format_ != "text" && format_ != "json") {
    return absl::InvalidArgumentError(absl::StrCat(
        "--log-format must be text or json, not \"", format_, "\""));
  }
  ConfigureLog(process, quiet_ ? LogLevel::kWarning : LogLevel::kInfo,
               format_ == "json" ? LogFormat::kJson : LogFormat::kText);
  // Losing the log's reader is no reason to lose the requests.
  std::signal(SIGPIPE, SIG_IGN);
  gpr_set_log_function([](gpr_log_func_args* event) {
    Log(event->severity == GPR_LOG_SEVERITY_ERROR ? LogLevel::kWarning
                                                  : LogLevel::kInfo,
        absl::StrCat("gRPC: ", event->message));
  });
  return absl::OkStatus();
}

}  // namespace psa::cli
