#include <filesystem>
#include <iostream>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/output_file.h"
#include "cli/commands/commands.h"
#include "cli/doctor/diagnosis.h"
#include "cli/doctor/report.h"
#include "cli/doctor/trial_run.h"
#include "cli/flags/flag_bounds.h"
#include "kernels/cuda/loader.h"

namespace psa::cli {
namespace {

struct DoctorFlags {
  bool json = false;
  int context = 128 << 10;
  std::string report = "~/.cache/psa/doctor.json";
};

void WriteReport(const std::filesystem::path& path,
                 const Diagnosis& diagnosis) {
  std::error_code ignored;
  std::filesystem::create_directories(path.parent_path(), ignored);
  if (const absl::Status written = WriteOutputFile(path, ToJson(diagnosis));
      written.ok()) {
    Log(LogLevel::kInfo,
        absl::StrCat("to report trouble or a GPU's speed, send ",
                     path.string()));
  } else {
    Log(LogLevel::kWarning, written.message());
  }
}

absl::Status RunDoctor(const DoctorFlags& flags) {
  PSA_RETURN_IF_ERROR(
      CheckBounds({{"context", 1.0 * flags.context, 128, 1 << 20}}));
  // First, since a GPU in exclusive-process mode takes no worker once this
  // process has touched it.
  absl::StatusOr<std::string> served_on = TryServing();
  Diagnosis diagnosis = Diagnose(kernels::LoadCudaDriver(), flags.context);
  diagnosis.served_on = std::move(served_on);
  std::cout << (flags.json ? ToJson(diagnosis) : ToText(diagnosis))
            << std::flush;
  WriteReport(ExpandHome(flags.report), diagnosis);
  return diagnosis.status();
}

}  // namespace

void AddDoctorCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "doctor",
      "Describe this machine, try serving on it, and check and time each GPU");
  auto& flags = command.Own<DoctorFlags>();
  command.AddFlag("json", &flags.json, "Print JSON instead of a table");
  command.AddFlag("context", &flags.context,
                  "The tokens at which a GPU's attention is timed");
  command.AddFlag("report", &flags.report, "Where the JSON is also written");
  command.OnRun([&flags] { return RunDoctor(flags); });
}

}  // namespace psa::cli
