#ifndef PSA_SCHEDULER_THREAD_POOL_H_
#define PSA_SCHEDULER_THREAD_POOL_H_

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace psa::scheduler {

// Runs tasks off the threads that move bytes. Its users bound the queue, with
// at most one task for each connection or call. Thread-safe.
class ThreadPool {
 public:
  explicit ThreadPool(int threads);
  // Waits for the tasks that have begun, and drops the others.
  ~ThreadPool();

  void Run(std::function<void()> task);

 private:
  void Work();

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<std::function<void()>> tasks_;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_THREAD_POOL_H_
