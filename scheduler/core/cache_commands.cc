#include "scheduler/core/cache_commands.h"

#include "absl/strings/str_cat.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

CacheCommands::Report ReportIn(const v1::StepResult& result) {
  if (!result.has_cache_report())
    return absl::UnimplementedError("the worker takes no cache commands");
  if (result.cache_report().error().empty()) return result.cache_report();
  return absl::FailedPreconditionError(result.cache_report().error());
}

}  // namespace

CacheCommands::~CacheCommands() {
  for (Entry& entry : waiting_)
    entry.report.set_value(absl::AbortedError("the worker is gone"));
}

absl::StatusOr<std::future<CacheCommands::Report>> CacheCommands::Add(
    const v1::CacheCommand& command) {
  if (waiting_.size() == kMaxCacheCommands) {
    return absl::ResourceExhaustedError(absl::StrCat(
        kMaxCacheCommands, " cache commands wait for the worker already"));
  }
  waiting_.push_back({.command = command});
  return waiting_.back().report.get_future();
}

void CacheCommands::AttachTo(v1::StepPlan& plan) {
  if (!due()) return;
  *plan.mutable_cache_command() = waiting_.front().command;
  sent_in_ = plan.step();
}

void CacheCommands::Collect(const v1::StepResult& result) {
  if (sent_in_ != result.step()) return;
  waiting_.front().report.set_value(ReportIn(result));
  waiting_.pop_front();
  sent_in_.reset();
}

}  // namespace psa::scheduler
