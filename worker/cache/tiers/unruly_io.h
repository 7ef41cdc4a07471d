// For tests: a disk that is slow at random, and can fail its writes.

#ifndef PSA_WORKER_CACHE_TIERS_UNRULY_IO_H_
#define PSA_WORKER_CACHE_TIERS_UNRULY_IO_H_

#include <cerrno>
#include <memory>
#include <random>
#include <span>
#include <vector>

#include "worker/cache/cache_options.h"
#include "worker/cache/tiers/disk_io.h"

namespace psa::worker {

class UnrulyIo : public DiskIo {
 public:
  // Writes fail as on a full disk while `*full`, if that is given.
  static void Install(CacheOptions& options, int seed,
                      const bool* full = nullptr) {
    options.wrap_io = [=](std::unique_ptr<DiskIo> io) {
      return std::make_unique<UnrulyIo>(std::move(io), seed, full);
    };
  }

  UnrulyIo(std::unique_ptr<DiskIo> io, int seed, const bool* full)
      : io_(std::move(io)), random_(seed), full_(full) {}

  void Submit(std::span<DiskRequest* const> requests) override {
    for (DiskRequest* request : requests) {
      if (request->write && full_ != nullptr && *full_) {
        request->result = -ENOSPC;
        ended_.push_back(request);
      } else {
        unsent_.push_back(request);
      }
    }
  }

  // Requests both start late and are seen to end late.
  void Reap(bool wait, std::vector<DiskRequest*>& ended) override {
    const size_t before = ended.size();
    do {
      std::vector<DiskRequest*> sent;
      MoveSome(unsent_, sent);
      if (!sent.empty()) io_->Submit(sent);
      under_way_ += std::ssize(sent) + std::ssize(ended_);
      io_->Reap(wait && ended_.empty() && under_way_ > 0, ended_);
      under_way_ -= std::ssize(ended_);
      MoveSome(ended_, ended);
    } while (wait && ended.size() == before);
  }

 private:
  void MoveSome(std::vector<DiskRequest*>& from,
                std::vector<DiskRequest*>& to) {
    std::erase_if(from, [&](DiskRequest* request) {
      const bool moves = random_() % 3 == 0;
      if (moves) to.push_back(request);
      return moves;
    });
  }

  std::unique_ptr<DiskIo> io_;
  std::mt19937 random_;
  const bool* full_;
  std::vector<DiskRequest*> unsent_;
  std::vector<DiskRequest*> ended_;
  int64_t under_way_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_UNRULY_IO_H_
