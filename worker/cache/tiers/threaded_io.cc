#include <unistd.h>

#include <cerrno>
#include <deque>
#include <thread>

#include "base/mutex.h"
#include "worker/cache/tiers/disk_io.h"

namespace psa::worker {
namespace {

// A disk reaches its speed only with many reads under way.
constexpr size_t kThreads = 16;

class ThreadedIo : public DiskIo {
 public:
  explicit ThreadedIo(int file) : file_(file) {}

  ~ThreadedIo() override {
    {
      const MutexLock lock(mutex_);
      stopping_ = true;
    }
    has_work_.notify_all();
    for (std::thread& thread : threads_) thread.join();
  }

  void Submit(std::span<DiskRequest* const> requests) override {
    while (threads_.size() < kThreads)
      threads_.emplace_back(&ThreadedIo::Work, this);
    {
      const MutexLock lock(mutex_);
      waiting_.insert(waiting_.end(), requests.begin(), requests.end());
    }
    for (size_t i = 0; i < std::min(requests.size(), kThreads); ++i)
      has_work_.notify_one();
  }

  void Reap(bool wait, std::vector<DiskRequest*>& ended) override {
    MutexLock lock(mutex_);
    while (wait && ended_.empty()) has_ended_.wait(mutex_);
    ended.insert(ended.end(), ended_.begin(), ended_.end());
    ended_.clear();
  }

 private:
  void Work() {
    MutexLock lock(mutex_);
    while (true) {
      while (!stopping_ && waiting_.empty()) has_work_.wait(mutex_);
      if (stopping_) return;
      DiskRequest& request = *waiting_.front();
      waiting_.pop_front();
      lock.Unlock();
      const auto transfer = request.write ? pwritev : preadv;
      const ssize_t bytes = TEMP_FAILURE_RETRY(transfer(
          file_, request.parts.data(), request.parts.size(), request.offset));
      request.result = bytes < 0 ? -errno : bytes;
      lock.Lock();
      ended_.push_back(&request);
      has_ended_.notify_one();
    }
  }

  const int file_;
  Mutex mutex_;
  CondVar has_work_;
  CondVar has_ended_;
  std::deque<DiskRequest*> waiting_ ABSL_GUARDED_BY(mutex_);
  std::vector<DiskRequest*> ended_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::thread> threads_;
};

}  // namespace

std::unique_ptr<DiskIo> NewThreadedIo(int file) {
  return std::make_unique<ThreadedIo>(file);
}

}  // namespace psa::worker
