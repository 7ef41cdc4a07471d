#ifndef PSA_GRAMMAR_CHILD_PROCESS_H_
#define PSA_GRAMMAR_CHILD_PROCESS_H_

#include <chrono>
#include <cstddef>
#include <functional>
#include <string>

#include "absl/status/statusor.h"

namespace psa::grammar {

struct ChildLimits {
  std::chrono::milliseconds time;
  // Resident, beyond what its parent has at the start.
  size_t memory_bytes;
};

// Runs `work` in a fork of this process, at a low priority: the way to bound
// code that cannot be interrupted, or may crash. It may allocate, but must take
// no lock that another thread might hold.
//
// An error of `work` comes back as InvalidArgument, as do a crash and too much
// memory: those would happen again. Too much time is DeadlineExceeded. The
// child is ended, with Cancelled, as soon as `wanted` returns false.
absl::StatusOr<std::string> RunInChild(
    const std::function<absl::StatusOr<std::string>()>& work,
    const ChildLimits& limits,
    const std::function<bool()>& wanted = [] { return true; });

}  // namespace psa::grammar

#endif  // PSA_GRAMMAR_CHILD_PROCESS_H_
