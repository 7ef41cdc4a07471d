#include "cli/flags/command.h"

#include <CLI/CLI.hpp>
#include <algorithm>
#include <filesystem>
#include <iostream>
#include <iterator>
#include <type_traits>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "base/log.h"
#include "cli/usage/arguments.h"
#include "cli/usage/llama_cpp_flags.h"

namespace psa::cli {
namespace {

constexpr int kUsageError = 2;

// Lists the variables that only pass on a parent process's command line.
constexpr char kTypedFlags[] = "PSA_TYPED_FLAGS";

std::string VariableOf(const std::string& flag) {
  return "PSA_" +
         absl::AsciiStrToUpper(absl::StrReplaceAll(flag, {{"-", "_"}}));
}

// Kubernetes and Docker set NAME_PORT=tcp://HOST:PORT for a service called
// NAME.
bool IsServiceLink(absl::string_view variable, absl::string_view value) {
  return absl::EndsWith(variable, "_PORT") &&
         (absl::StartsWith(value, "tcp://") ||
          absl::StartsWith(value, "udp://") ||
          absl::StartsWith(value, "sctp://"));
}

// Whether `text` has `word`, other than as a part of a longer one.
bool Mentions(absl::string_view text, absl::string_view word) {
  const auto is_inside = [text](size_t at) {
    return at < text.size() &&
           (absl::ascii_isalnum(text[at]) || text[at] == '-');
  };
  for (size_t at = text.find(word); at != text.npos;
       at = text.find(word, at + 1)) {
    if (!is_inside(at - 1) && !is_inside(at + word.size())) return true;
  }
  return false;
}

std::string ExpandPath(const std::string& path) {
  std::string expanded = ExpandHome(path);
  if (expanded == path) return path;
  // A cache may have been stored there by a release that did not expand.
  if (std::error_code ignored; !std::filesystem::exists(path, ignored))
    return expanded;
  Log(LogLevel::kWarning,
      absl::StrCat("./", path, " exists, and is taken in place of ", expanded));
  return "./" + path;
}

}  // namespace

Command::Command(const std::string& name, const std::string& description)
    : Command(std::make_shared<CLI::App>(description, name)) {}

Command::Command(std::shared_ptr<CLI::App> app) : app_(std::move(app)) {}

Command::~Command() = default;

Command& Command::AddSubcommand(const std::string& name,
                                const std::string& description) {
  subcommands_.push_back(std::make_unique<Command>(name, description));
  app_->add_subcommand(subcommands_.back()->app_);
  app_->require_subcommand(0, 1);
  return *subcommands_.back();
}

void Command::SetVersion(const std::string& version) {
  app_->set_version_flag("--version", app_->get_name() + " " + version);
}

template <typename T>
void Command::AddFlag(const std::string& name, T* value,
                      const std::string& description) {
  const std::string flag = "--" + name;
  std::string help = description;
  if (const auto spellings = LlamaCppSpellings(name); !spellings.empty())
    absl::StrAppend(&help, " (also ", absl::StrJoin(spellings, ", "), ")");
  if constexpr (std::is_same_v<T, bool>) {
    app_->add_flag(flag, *value, help);
  } else if constexpr (std::is_same_v<T, ByteSize>) {
    app_->add_option(flag, value->bytes, help)
        ->transform(CLI::AsSizeValue(/*kb_is_1000=*/true).description(""))
        ->type_name("SIZE");
  } else {
    CLI::Option* option =
        app_->add_option(flag, *value, help)->capture_default_str();
    if constexpr (std::is_same_v<T, std::vector<int>> ||
                  std::is_same_v<T, std::vector<double>>) {
      option->delimiter(',');
    }
  }
  flags_[name] = false;
}

void Command::TakeAsPath(const std::string& name) {
  app_->get_option("--" + name)->transform(ExpandPath);
  path_flags_.insert(name);
}

CommandSpec Command::Describe(const std::vector<FlagSpec>& parent_flags) const {
  CommandSpec spec = {app_->get_name(), app_->get_description()};
  for (const CLI::Option* option : std::as_const(*app_).get_options()) {
    const std::string name = option->get_single_name();
    if (option->get_positional()) {
      spec.arguments = name;
      continue;
    }
    // That is how CLI11 writes an empty list.
    const std::string value =
        option->get_default_str() == "[]" ? "" : option->get_default_str();
    spec.flags.push_back({name, option->get_description(),
                          option->get_items_expected_min() > 0,
                          path_flags_.contains(name), value,
                          flags_.contains(name) ? VariableOf(name) : ""});
  }
  for (const FlagSpec& flag : parent_flags) {
    if (app_->get_fallthrough() && spec.FindFlag(flag.name) == nullptr)
      spec.flags.push_back(flag);
  }
  for (const auto& subcommand : subcommands_)
    spec.subcommands.push_back(subcommand->Describe(spec.flags));
  return spec;
}

#define PSA_FLAG_TYPE(...)                                         \
  template void Command::AddFlag(const std::string&, __VA_ARGS__*, \
                                 const std::string&)
PSA_FLAG_TYPE(bool);
PSA_FLAG_TYPE(int);
PSA_FLAG_TYPE(double);
PSA_FLAG_TYPE(std::string);
PSA_FLAG_TYPE(ByteSize);
PSA_FLAG_TYPE(std::vector<int>);
PSA_FLAG_TYPE(std::vector<double>);
PSA_FLAG_TYPE(std::vector<std::string>);
PSA_FLAG_TYPE(std::optional<int>);
PSA_FLAG_TYPE(std::optional<uint64_t>);
PSA_FLAG_TYPE(std::optional<double>);
#undef PSA_FLAG_TYPE

void Command::AddArguments(const std::string& name,
                           std::vector<std::string>* values, int least,
                           int most, const std::string& help) {
  app_->add_option(name, *values, help)
      ->expected(std::max(least, 1), most)
      ->required(least > 0);
}

void Command::TakeParentFlags() {
  app_->fallthrough();
  app_->footer("The flags of the command above this one apply too.");
}

void Command::OnRun(std::function<absl::Status()> action) {
  action_ = std::move(action);
}

bool Command::Given(const std::string& name) const {
  return app_->count("--" + name) > 0;
}

bool Command::FromVariable(const std::string& name) const {
  return flags_.at(name);
}

Environment Command::GivenFlags() const {
  Environment variables;
  for (const auto& [name, from_variable] : flags_) {
    if (!Given(name)) continue;
    variables[VariableOf(name)] =
        absl::StrJoin(app_->get_option("--" + name)->results(), ",");
    if (!from_variable) variables[kTypedFlags] += VariableOf(name) + " ";
  }
  return variables;
}

std::vector<Command*> Command::Chosen() {
  std::vector<Command*> chosen = {this};
  for (const auto& subcommand : subcommands_) {
    if (subcommand->app_->parsed())
      std::ranges::copy(subcommand->Chosen(), std::back_inserter(chosen));
  }
  return chosen;
}

// CLI11 would read the variables of every command, chosen or not, and blame the
// flag for a bad one.
absl::Status Command::ReadVariables() {
  for (auto& [name, from_variable] : flags_) {
    const std::string variable = VariableOf(name), value = Variable(variable);
    if (Given(name) || value.empty() || IsServiceLink(variable, value))
      continue;
    from_variable = true;
    try {
      CLI::Option* option = app_->get_option("--" + name);
      option->add_result(value);
      option->run_callback();
    } catch (const CLI::ParseError&) {
      return absl::InvalidArgumentError(
          absl::StrCat("the variable ", variable, " is \"", value,
                       "\", which --", name, " does not take; see --help"));
    }
  }
  return absl::OkStatus();
}

void Command::ShowVariablesInHelp() {
  for (const auto& [name, from_variable] : flags_)
    app_->get_option("--" + name)->envname(VariableOf(name));
}

std::string Command::VariablesBehind(absl::string_view error) const {
  std::string notes;
  for (const auto& [name, from_variable] : flags_) {
    const std::string variable = VariableOf(name), value = Variable(variable);
    if (!from_variable || Mentions(Variable(kTypedFlags), variable)) continue;
    // A short value turns up by chance.
    if (Mentions(error, "--" + name) ||
        (value.size() > 2 && Mentions(error, value)))
      absl::StrAppend(&notes, " (", variable, " sets --", name, ")");
  }
  return notes;
}

std::optional<int> Command::Parse(int argc, char** argv) {
  absl::StatusOr<Arguments> arguments = NormalizeArguments(
      Describe(), std::vector<std::string>(argv + 1, argv + argc));
  if (!arguments.ok()) {
    std::cerr << Printable(arguments.status().message()) + "\n";
    return kUsageError;
  }
  try {
    // CLI11 takes the words from the back.
    std::ranges::reverse(arguments->words);
    app_->parse(arguments->words);
  } catch (const CLI::ExtrasError&) {
    // Its own message has the words backwards.
    std::cerr << app_->get_name() + ": \"" +
                     Printable(absl::StrJoin(app_->remaining(true), " ")) +
                     "\" follows no flag that takes it; see --help\n";
    return kUsageError;
  } catch (const CLI::ParseError& error) {
    for (Command* command : Chosen()) command->ShowVariablesInHelp();
    return app_->exit(error) == 0 ? 0 : kUsageError;
  }
  for (const std::string& note : arguments->notes)
    std::cerr << "note: " + note + "\n";
  return std::nullopt;
}

int Command::Main(int argc, char** argv) {
  if (const std::optional<int> code = Parse(argc, argv)) return *code;
  const std::vector<Command*> chosen = Chosen();
  if (!chosen.back()->action_) {
    for (Command* command : chosen) command->ShowVariablesInHelp();
    std::cerr << app_->help();
    return kUsageError;
  }
  std::string name;
  absl::Status status;
  for (Command* command : chosen) {
    absl::StrAppend(&name, name.empty() ? "" : " ", command->app_->get_name());
    status.Update(command->ReadVariables());
  }
  if (!status.ok()) {
    std::cerr << name + ": " + Printable(status.message()) + "\n";
    return kUsageError;
  }
  status = chosen.back()->action_();
  if (status.ok()) return 0;
  std::string message(status.message());
  for (const Command* command : chosen)
    message += command->VariablesBehind(status.message());
  if (ConfiguredLogFormat() == LogFormat::kJson) {
    Log(LogLevel::kError, message);
  } else {
    std::cerr << name + ": " + Printable(message) + "\n";
  }
  return 1;
}

}  // namespace psa::cli
