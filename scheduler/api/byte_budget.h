#ifndef PSA_SCHEDULER_API_BYTE_BUDGET_H_
#define PSA_SCHEDULER_API_BYTE_BUDGET_H_

#include <atomic>
#include <cstddef>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "scheduler/limits.h"

namespace psa::scheduler {

// Bounds the bytes that the requests of one API hold in all; see limits.h. It
// must outlive its shares. Thread-safe.
class ByteBudget {
 public:
  // What one request holds. Not thread-safe.
  class Share {
   public:
    explicit Share(ByteBudget& budget) : budget_(&budget) {}
    Share(Share&& other) noexcept
        : budget_(other.budget_), bytes_(std::exchange(other.bytes_, 0)) {}
    ~Share() { Resize(0); }

    // Returns false, and changes nothing, if that would pass the bound.
    bool Resize(size_t bytes) {
      const size_t total = budget_->used_ += bytes - bytes_;
      if (bytes > bytes_ && bytes > kSmallRequestBytes &&
          total > kMaxBytesInFlight) {
        budget_->used_ -= bytes - bytes_;
        return false;
      }
      bytes_ = bytes;
      return true;
    }

   private:
    ByteBudget* budget_;
    size_t bytes_ = 0;
  };

  // For the client whose request found no room.
  static std::string FullMessage() {
    return absl::StrCat("the server is taking in ", kMaxBytesInFlight >> 20,
                        " MiB of requests already; try again later");
  }

 private:
  std::atomic<size_t> used_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_API_BYTE_BUDGET_H_
