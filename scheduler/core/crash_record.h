#ifndef PSA_SCHEDULER_CORE_CRASH_RECORD_H_
#define PSA_SCHEDULER_CORE_CRASH_RECORD_H_

#include <algorithm>
#include <cstdint>

namespace psa::scheduler {

// Tells a request that kills workers from one that was only there. Nothing is
// known of a crash but who was in the step, so after two of them a request runs
// alone, and a third is then its own doing. `length` is its sequence's.
class CrashRecord {
 public:
  static constexpr int kCrashesToIsolate = 2;
  static constexpr int kCrashesToFail = 3;

  // Notes that a worker was lost during one of the request's steps.
  void Add(int64_t length) {
    in_a_row_ = InARow(length) + 1;
    // Each restart yields a token, so it takes a run of them to clear the
    // record. The run doubles, to catch a request that kills at long intervals
    // too.
    clean_run_ = std::min(2 * clean_run_, kLongestCleanRun);
    cleared_at_ = length + clean_run_;
  }

  bool MustRunAlone(int64_t length) const {
    return InARow(length) >= kCrashesToIsolate;
  }
  bool MustFail() const { return in_a_row_ >= kCrashesToFail; }

 private:
  static constexpr int kLongestCleanRun = 1 << 20;

  int InARow(int64_t length) const {
    return length < cleared_at_ ? in_a_row_ : 0;
  }

  int in_a_row_ = 0;
  // The tokens without a crash that clear it: 16 after the first.
  int clean_run_ = 8;
  int64_t cleared_at_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_CRASH_RECORD_H_
