#include "kernels/thread_team.h"

#include <algorithm>
#include <chrono>

#include "hwy/cache_control.h"

namespace psa {
namespace {

// Longer than the gap between two decode steps.
constexpr std::chrono::microseconds kSpinTime(1000);

// Spins for a moment. If `ready` is still false, lets any other thread on this
// core run, since that may be the one we wait for.
template <typename Ready>
bool SpinBriefly(const Ready& ready) {
  for (int i = 0; i < 128; ++i) {
    if (ready()) return true;
    hwy::Pause();
  }
  std::this_thread::yield();
  return false;
}

}  // namespace

ThreadTeam::ThreadTeam(int threads) {
  helpers_.resize(threads - 1);
  for (int thread = 1; thread < threads; ++thread) {
    helpers_[thread - 1] = std::thread(&ThreadTeam::HelperLoop, this, thread);
  }
}

ThreadTeam::~ThreadTeam() {
  stopping_ = true;
  ++loops_started_;
  loops_started_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadTeam::For(int count, int grain, Body body) {
  if (count <= grain || helpers_.empty()) {
    if (count > 0) body(0, count, 0);
    return;
  }
  body_ = &body;
  count_ = count;
  unfinished_.store(count, std::memory_order_relaxed);
  unclaimed_.store(static_cast<uint64_t>(grain) << 32 | count,
                   std::memory_order_release);
  ++loops_started_;
  loops_started_.notify_all();
  Work(0);
  while (!SpinBriefly(
      [&] { return unfinished_.load(std::memory_order_acquire) == 0; })) {
  }
}

void ThreadTeam::Work(int thread) {
  uint64_t state = unclaimed_.load(std::memory_order_relaxed);
  while (const int left = static_cast<int32_t>(state)) {
    const int grain = static_cast<int>(state >> 32);
    const int size = std::min(left, std::max(grain, left / (2 * threads())));
    if (!unclaimed_.compare_exchange_weak(state, state - size,
                                          std::memory_order_acquire,
                                          std::memory_order_relaxed)) {
      continue;
    }
    (*body_)(count_ - left, count_ - left + size, thread);
    unfinished_.fetch_sub(size, std::memory_order_release);
    state = unclaimed_.load(std::memory_order_relaxed);
  }
}

void ThreadTeam::HelperLoop(int thread) {
  uint32_t seen = 0;
  while (true) {
    const auto sleep_at = std::chrono::steady_clock::now() + kSpinTime;
    while (!SpinBriefly([&] { return loops_started_ != seen; })) {
      if (std::chrono::steady_clock::now() > sleep_at)
        loops_started_.wait(seen);
    }
    seen = loops_started_;
    if (stopping_) return;
    Work(thread);
  }
}

}  // namespace psa
