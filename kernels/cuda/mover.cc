#include "kernels/cuda/mover.h"

#include <deque>
#include <map>
#include <thread>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/mutex.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cuda/device/copies.h"

namespace psa::kernels::cuda {
namespace {

// Pinned host memory. A device may know it by another address.
struct Region {
  std::span<std::byte> host;
  std::byte* device;
};

class CudaBlockMover : public BlockMover,
                       public std::enable_shared_from_this<CudaBlockMover> {
 public:
  CudaBlockMover(int gpu, std::shared_ptr<Stream> compute,
                 std::shared_ptr<Stream> loads, std::shared_ptr<Stream> flushes)
      : gpu_(gpu),
        compute_(std::move(compute)),
        ways_{Way(std::move(loads)), Way(std::move(flushes))},
        feeder_([this] { Feed(); }) {}

  ~CudaBlockMover() override {
    {
      const MutexLock lock(mutex_);
      stopping_ = true;
    }
    changed_.notify_all();
    feeder_.join();
  }

  absl::StatusOr<std::shared_ptr<void>> Pin(
      std::span<std::byte> host) override {
    const std::string doing =
        absl::StrCat("pinning ", FormatBytes(host.size()), " of host memory");
    PSA_RETURN_IF_ERROR(ToStatus(cudaSetDevice(gpu_), doing));
    PSA_RETURN_IF_ERROR(ToStatus(
        cudaHostRegister(host.data(), host.size(), cudaHostRegisterMapped),
        doing));
    void* device = nullptr;
    const cudaError_t error = cudaHostGetDevicePointer(&device, host.data(), 0);
    if (error != cudaSuccess) {
      ReportIfFailed(cudaHostUnregister(host.data()), "unpinning host memory");
      return ToStatus(error, doing);
    }
    const MutexLock lock(mutex_);
    regions_[host.data() + host.size()] = {host,
                                           static_cast<std::byte*>(device)};
    return std::shared_ptr<void>(
        host.data(),
        [self = shared_from_this(), host](void*) { self->Unpin(host); });
  }

  void Start(Direction direction, std::span<const BlockCopy> copies,
             int bytes) override {
    Batch batch = {.way = &WayOf(direction), .bytes = bytes};
    batch.moves.reserve(copies.size());
    {
      const MutexLock lock(mutex_);
      for (const auto& [from, to] : copies) {
        batch.moves.push_back(direction == Direction::kToDevice
                                  ? Move{OnDevice(from, bytes), to}
                                  : Move{from, OnDevice(to, bytes)});
      }
    }
    batch.after = compute_->Mark();
    // Blocks that a failed stream wrote must never count as moved.
    if (batch.after == nullptr) return;
    ++batch.way->started;
    {
      const MutexLock lock(mutex_);
      waiting_.push_back(std::move(batch));
    }
    changed_.notify_all();
  }

  absl::StatusOr<int64_t> Finished(Direction direction, bool wait) override {
    Way& way = WayOf(direction);
    for (; way.finished < way.started && compute_->status().ok();
         ++way.finished, wait = false) {
      MutexLock lock(mutex_);
      while (wait && way.launched.empty() && status_.ok())
        changed_.wait(mutex_);
      compute_->Fail(status_);
      if (way.launched.empty()) break;
      const cudaEvent_t end = way.launched.front().get();
      lock.Unlock();
      const cudaError_t state =
          wait ? cudaEventSynchronize(end) : cudaEventQuery(end);
      if (state == cudaErrorNotReady ||
          !compute_->Check(state, "moving blocks"))
        break;
      lock.Lock();
      way.launched.pop_front();
    }
    PSA_RETURN_IF_ERROR(compute_->status());
    return way.finished;
  }

 private:
  // One direction.
  struct Way {
    explicit Way(std::shared_ptr<Stream> own) : stream(std::move(own)) {}

    // The feeder's.
    const std::shared_ptr<Stream> stream;
    Scratch<Move> table{*stream};
    // The ends of the batches under way. Guarded by `mutex_`.
    std::deque<Event> launched;
    // The caller's.
    int64_t started = 0;
    int64_t finished = 0;
  };

  struct Batch {
    Way* way;
    int bytes;
    std::vector<Move> moves;
    Event after;
  };

  Way& WayOf(Direction direction) {
    return ways_[direction == Direction::kToDevice ? 0 : 1];
  }

  std::byte* OnDevice(const std::byte* host, int bytes)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    const auto found = regions_.lower_bound(host + bytes);
    if (found != regions_.end() && host >= found->second.host.data())
      return found->second.device + (host - found->second.host.data());
    compute_->Fail(
        absl::InternalError("a block to move is not in pinned memory"));
    return nullptr;
  }

  void Feed() {
    MutexLock lock(mutex_);
    while (true) {
      while (!stopping_ && waiting_.empty()) changed_.wait(mutex_);
      if (stopping_) return;
      // It stays in the queue until it is launched, for Unpin to see.
      const Batch& batch = waiting_.front();
      lock.Unlock();
      Stream& stream = *batch.way->stream;
      const MoveArgs args = {batch.way->table.Fill(batch.moves),
                             static_cast<int>(batch.moves.size()), batch.bytes};
      stream.Await(batch.after);
      stream.Run(args, "moving blocks");
      Event end = stream.Mark();
      lock.Lock();
      status_.Update(stream.status());
      if (end != nullptr) batch.way->launched.push_back(std::move(end));
      waiting_.pop_front();
      changed_.notify_all();
    }
  }

  void Unpin(std::span<std::byte> host) {
    // The pool may be freed next, so nothing that uses it may stay unqueued.
    compute_->Synchronize().IgnoreError();
    {
      MutexLock lock(mutex_);
      while (!waiting_.empty()) changed_.wait(mutex_);
      regions_.erase(host.data() + host.size());
    }
    for (const Way& way : ways_) {
      ReportIfFailed(cudaStreamSynchronize(way.stream->handle()),
                     "moving blocks");
    }
    ReportIfFailed(cudaHostUnregister(host.data()), "unpinning host memory");
  }

  const int gpu_;
  const std::shared_ptr<Stream> compute_;
  Way ways_[2];

  Mutex mutex_;
  CondVar changed_;
  // By where they end.
  std::map<const std::byte*, Region> regions_ ABSL_GUARDED_BY(mutex_);
  // No longer than the caller has slots to move.
  std::deque<Batch> waiting_ ABSL_GUARDED_BY(mutex_);
  // Of the feeder's streams.
  absl::Status status_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;

  std::thread feeder_;
};

}  // namespace

absl::StatusOr<std::shared_ptr<BlockMover>> NewBlockMover(
    int gpu, std::shared_ptr<Stream> compute) {
  constexpr size_t kSegmentBytes = 64 << 10;
  // A step waits for its loads, but not for flushes.
  PSA_ASSIGN_OR_RETURN(
      auto loads,
      Stream::Create(gpu, {.urgent = true, .segment_bytes = kSegmentBytes}));
  PSA_ASSIGN_OR_RETURN(auto flushes,
                       Stream::Create(gpu, {.segment_bytes = kSegmentBytes}));
  return std::make_shared<CudaBlockMover>(gpu, std::move(compute),
                                          std::move(loads), std::move(flushes));
}

}  // namespace psa::kernels::cuda
