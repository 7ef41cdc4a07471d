// A thin layer over CLI11. It gives every flag its PSA_* variable, and keeps
// that library's large header in one file.

#ifndef PSA_CLI_FLAGS_COMMAND_H_
#define PSA_CLI_FLAGS_COMMAND_H_

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/system.h"
#include "cli/usage/command_spec.h"

namespace CLI {
class App;
}

namespace psa::cli {

// A size that is typed with a unit, such as 2GiB or 500MB.
struct ByteSize {
  int64_t bytes = 0;
};

class Command {
 public:
  Command(const std::string& name, const std::string& description);
  ~Command();

  Command& AddSubcommand(const std::string& name,
                         const std::string& description);

  // Adds --version, which prints the name and `version`.
  void SetVersion(const std::string& version);

  // Settings that live as long as this command, for its flags to point into.
  template <typename T>
  T& Own() {
    auto settings = std::make_shared<T>();
    owned_.push_back(settings);
    return *settings;
  }

  // Adds --`name`, which PSA_`NAME` also sets. `*value` is the default. T is
  // bool (a switch), int, double, std::string, ByteSize, a vector of int,
  // double or string, or an optional of int, uint64_t or double.
  template <typename T>
  void AddFlag(const std::string& name, T* value,
               const std::string& description);

  // The same for a path, or a vector of them. A leading ~ is expanded, as the
  // shell does not after an "=" or in a variable's file.
  template <typename T>
  void AddPathFlag(const std::string& name, T* value, const std::string& help) {
    AddFlag(name, value, help);
    TakeAsPath(name);
  }

  // Collects the words after the command that are no flags: `least` to `most`.
  void AddArguments(const std::string& name, std::vector<std::string>* values,
                    int least, int most, const std::string& help);

  // Lets the flags of the commands above this one also come after it.
  void TakeParentFlags();

  // Sets what the command does. An error is printed, and the exit code is 1.
  void OnRun(std::function<absl::Status()> action);

  // Whether the flag was set, on the command line or by its variable.
  bool Given(const std::string& name) const;

  // Whether it was set by its variable.
  bool FromVariable(const std::string& name) const;

  // The flags that were set, as variables for a child process.
  Environment GivenFlags() const;

  // This command and those below it.
  CommandSpec Describe() const { return Describe({}); }

  // Parses the arguments, runs the command they name, and returns the exit
  // code.
  int Main(int argc, char** argv);

 private:
  explicit Command(std::shared_ptr<CLI::App> app);
  void TakeAsPath(const std::string& name);
  CommandSpec Describe(const std::vector<FlagSpec>& parent_flags) const;
  // Returns the exit code if the program has nothing more to do.
  std::optional<int> Parse(int argc, char** argv);
  // This command, and those below it that the arguments name.
  std::vector<Command*> Chosen();
  // Sets the flags that the command line has left out.
  absl::Status ReadVariables();
  void ShowVariablesInHelp();
  // Names the variables that set the flags or values which `error` speaks of.
  std::string VariablesBehind(absl::string_view error) const;

  std::shared_ptr<CLI::App> app_;
  // The names of those that have a variable, and whether that set them.
  std::map<std::string, bool> flags_;
  std::set<std::string> path_flags_;
  std::vector<std::unique_ptr<Command>> subcommands_;
  std::vector<std::shared_ptr<void>> owned_;
  std::function<absl::Status()> action_;
};

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_COMMAND_H_
