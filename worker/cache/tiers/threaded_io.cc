#include <unistd.h>

#include <cerrno>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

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
      const std::scoped_lock lock(mutex_);
      stopping_ = true;
    }
    has_work_.notify_all();
    for (std::thread& thread : threads_) thread.join();
  }

  void Submit(std::span<DiskRequest* const> requests) override {
    while (threads_.size() < kThreads)
      threads_.emplace_back(&ThreadedIo::Work, this);
    {
      const std::scoped_lock lock(mutex_);
      waiting_.insert(waiting_.end(), requests.begin(), requests.end());
    }
    for (size_t i = 0; i < std::min(requests.size(), kThreads); ++i)
      has_work_.notify_one();
  }

  void Reap(bool wait, std::vector<DiskRequest*>& ended) override {
    std::unique_lock lock(mutex_);
    if (wait) has_ended_.wait(lock, [this] { return !ended_.empty(); });
    ended.insert(ended.end(), ended_.begin(), ended_.end());
    ended_.clear();
  }

 private:
  void Work() {
    std::unique_lock lock(mutex_);
    while (true) {
      has_work_.wait(lock, [this] { return stopping_ || !waiting_.empty(); });
      if (stopping_) return;
      DiskRequest& request = *waiting_.front();
      waiting_.pop_front();
      lock.unlock();
      const auto transfer = request.write ? pwritev : preadv;
      const ssize_t bytes = TEMP_FAILURE_RETRY(transfer(
          file_, request.parts.data(), request.parts.size(), request.offset));
      request.result = bytes < 0 ? -errno : bytes;
      lock.lock();
      ended_.push_back(&request);
      has_ended_.notify_one();
    }
  }

  const int file_;
  std::mutex mutex_;
  std::condition_variable has_work_;
  std::condition_variable has_ended_;
  std::deque<DiskRequest*> waiting_;
  std::vector<DiskRequest*> ended_;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace

std::unique_ptr<DiskIo> NewThreadedIo(int file) {
  return std::make_unique<ThreadedIo>(file);
}

}  // namespace psa::worker
