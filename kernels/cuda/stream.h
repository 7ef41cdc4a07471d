// A CUDA stream, and memory that is used in its order.

#ifndef PSA_KERNELS_CUDA_STREAM_H_
#define PSA_KERNELS_CUDA_STREAM_H_

#include <cuda_runtime_api.h>

#include <array>
#include <cstddef>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "kernels/cuda/commands.h"
#include "kernels/cuda/errors.h"

namespace psa::kernels::cuda {

struct DestroyEvent {
  void operator()(cudaEvent_t event) const;
};
using Event = std::unique_ptr<CUevent_st, DestroyEvent>;

struct FreePinned {
  void operator()(std::byte* host) const;
};
// Host memory that kernels can reach too. Freeing it waits for the device.
struct PinnedMemory {
  std::unique_ptr<std::byte, FreePinned> host;
  std::byte* device = nullptr;
  size_t bytes = 0;
};

// Calls only record their work. It reaches the device when something depends on
// it, so a decode step goes all at once, and as a graph if it repeats.
//
// The first failure is kept, and after it nothing more is queued, so callers
// check once, where they wait. For one thread at a time, which need not have
// chosen the GPU.
class Stream {
 public:
  struct Options {
    // Whether its kernels start ahead of others' that are waiting.
    bool urgent = false;
    // The most that one call of Stage takes. A decode step whose tables are
    // more than this goes in parts.
    size_t segment_bytes = size_t{4} << 20;
  };
  static absl::StatusOr<std::shared_ptr<Stream>> Create(int gpu,
                                                        const Options& options);
  ~Stream();

  cudaStream_t handle() const { return handle_; }
  const absl::Status& status() const { return status_; }
  // The failure is Internal whatever its cause: the stream never recovers, so
  // no caller may take it for a refusal that is worth another try.
  void Fail(const absl::Status& status);
  // Returns whether all is still well.
  bool Check(cudaError_t error, absl::string_view doing);
  // The same, for a caller that then calls CUDA itself: all work is queued, and
  // the stream's GPU is this thread's.
  bool Ready();

  // `settle` is called before anything else is recorded or queued, for work
  // that has been held back.
  void set_settle(std::function<void()> settle) { settle_ = std::move(settle); }

  // Runs the kernel that takes `args`. What changes from step to step belongs
  // in a table, for `args` are a part of the graph.
  template <typename Args>
  void Run(const Args& args, const char* doing) {
    Record(std::make_unique<CommandOf<Args>>(args, doing));
  }

  // Gives the next kernel a table. All of a step's go in one copy. It lasts
  // until a wait, or until two more segments are staged.
  template <typename T>
  const T* Stage(std::span<const T> table) {
    return reinterpret_cast<const T*>(StageBytes(std::as_bytes(table)));
  }
  template <typename T>
  const T* Stage(const std::vector<T>& table) {
    return Stage(std::span(table));
  }
  size_t segment_bytes() const { return segment_bytes_; }

  // `host` can be reused at once.
  void Upload(const void* host, size_t bytes, void* device);
  void Copy(const void* from, size_t bytes, void* to);
  // These two wait for all that is recorded. Work that `may_repeat` in the next
  // step is kept, to become a graph.
  absl::Status Download(const void* device, size_t bytes, void* host);
  absl::Status Synchronize(bool may_repeat = false);

  // Stands for all that is queued now. Null after a failure.
  Event Mark();
  // What is queued later waits for `event`.
  void Await(const Event& event);

  // Running out of memory does not fail the stream.
  absl::StatusOr<void*> Allocate(size_t bytes);
  // Takes effect after all that is queued.
  void Free(void* device);

  // The result is empty after a failure.
  PinnedMemory AllocatePinned(size_t bytes);

 private:
  Stream(int gpu, size_t segment_bytes)
      : gpu_(gpu), segment_bytes_(segment_bytes) {}

  bool ChooseGpu();
  void Record(std::unique_ptr<Command> command);
  const std::byte* StageBytes(std::span<const std::byte> bytes);
  void Flush(bool as_graph);

  const int gpu_;
  const size_t segment_bytes_;
  cudaStream_t handle_ = nullptr;
  absl::Status status_;
  std::function<void()> settle_;
  Commands commands_;
  GraphCache graphs_;
  // Whether nothing has been queued since the last wait.
  bool idle_ = true;

  // A ring of segments, pinned and again on the device. A segment's event ends
  // its last use. A wait rewinds the ring, so that steps have the same
  // addresses.
  PinnedMemory ring_;
  std::byte* device_ring_ = nullptr;
  std::array<Event, 4> segment_read_;
  size_t segment_ = 0;
  size_t segment_used_ = 0;
  size_t segment_sent_ = 0;

  // Downloads land in the last. Freeing pinned memory would wait for the whole
  // device, so what is outgrown is kept; doubling bounds that.
  std::vector<PinnedMemory> downloads_;
};

// Device memory that grows to what is asked of it. Kernels already queued keep
// what they were given. Running out fails the stream.
template <typename T>
class Scratch {
 public:
  explicit Scratch(Stream& stream) : stream_(stream) {}
  ~Scratch() { stream_.Free(data_); }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  // The contents may be lost. Null after a failure.
  T* Reserve(size_t count) {
    if (count <= capacity_) return static_cast<T*>(data_);
    stream_.Free(data_);
    const size_t roomy = count + count / 4;
    const absl::StatusOr<void*> memory = stream_.Allocate(roomy * sizeof(T));
    stream_.Fail(memory.status());
    capacity_ = memory.ok() ? roomy : 0;
    data_ = memory.value_or(nullptr);
    return static_cast<T*>(data_);
  }

  // As Reserve, but the memory also shrinks if it is far too large.
  T* Fit(size_t count) {
    if (capacity_ > 4 * count) capacity_ = 0;
    return Reserve(count);
  }

  // Uploads a table of any size.
  T* Fill(const std::vector<T>& table) {
    T* const device = Reserve(table.size());
    stream_.Upload(static_cast<const void*>(table.data()),
                   table.size() * sizeof(T), data_);
    return device;
  }

 private:
  Stream& stream_;
  void* data_ = nullptr;
  size_t capacity_ = 0;
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_STREAM_H_
