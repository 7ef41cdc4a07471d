#include "supervisor/timeouts.h"

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "cli/flags/flag_bounds.h"

namespace psa::supervisor {
namespace {

constexpr double kDay = 24 * 60 * 60;

std::chrono::steady_clock::duration FromSeconds(double seconds) {
  return std::chrono::ceil<std::chrono::steady_clock::duration>(
      std::chrono::duration<double>(seconds));
}

absl::Status Read(const cli::Environment& settings, const std::string& variable,
                  double* seconds) {
  const auto found = settings.find(variable);
  if (found == settings.end() || absl::SimpleAtod(found->second, seconds))
    return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(variable, " is no number"));
}

}  // namespace

absl::StatusOr<Timeouts> Timeouts::From(const cli::Environment& settings) {
  Timeouts timeouts;
  PSA_RETURN_IF_ERROR(
      Read(settings, "PSA_STEP_TIMEOUT", &timeouts.step_seconds));
  PSA_RETURN_IF_ERROR(
      Read(settings, "PSA_DRAIN_TIMEOUT", &timeouts.drain_seconds));
  PSA_RETURN_IF_ERROR(timeouts.Validate());
  return timeouts;
}

void Timeouts::AddTo(cli::Command& command) {
  command.AddFlag("step-timeout", &step_seconds,
                  "Seconds after which a step counts as hung");
  command.AddFlag("drain-timeout", &drain_seconds,
                  "Seconds that running requests get after SIGTERM");
}

absl::Status Timeouts::Validate() const {
  return cli::CheckBounds({{"step-timeout", step_seconds, 0.001, kDay},
                           {"drain-timeout", drain_seconds, 0, kDay}});
}

std::chrono::steady_clock::duration Timeouts::step() const {
  return FromSeconds(step_seconds);
}

std::chrono::steady_clock::duration Timeouts::drain() const {
  return FromSeconds(drain_seconds);
}

}  // namespace psa::supervisor
