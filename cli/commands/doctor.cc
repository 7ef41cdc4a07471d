#include <iostream>

#include "cli/commands/commands.h"
#include "cli/commands/diagnosis.h"
#include "kernels/cuda/loader.h"

namespace psa::cli {

void AddDoctorCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "doctor", "Describe this machine, and check each GPU against the CPU");
  bool& json = command.Own<bool>();
  command.AddFlag("json", &json, "Print JSON instead of a table");
  command.OnRun([&json] {
    const Diagnosis diagnosis = Diagnose(kernels::LoadCudaDriver());
    std::cout << (json ? ToJson(diagnosis) : ToText(diagnosis)) << std::flush;
    return diagnosis.status();
  });
}

}  // namespace psa::cli
