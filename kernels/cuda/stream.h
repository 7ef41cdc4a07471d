// A CUDA stream, and memory that is used in its order.

#ifndef PSA_KERNELS_CUDA_STREAM_H_
#define PSA_KERNELS_CUDA_STREAM_H_

#include <cuda_runtime_api.h>

#include <array>
#include <cstddef>
#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::kernels::cuda {

// `doing` completes "CUDA failed while ...".
absl::Status ToStatus(cudaError_t error, absl::string_view doing);

// For what is called on the way out, where nobody is left to return it to.
void ReportIfFailed(cudaError_t error, absl::string_view doing);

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

// Calls only queue their work. The first failure is kept, and after it nothing
// more is queued, so callers check once, where they wait. For one thread at a
// time, which need not have chosen the GPU.
class Stream {
 public:
  // An urgent stream's kernels start ahead of others' that are waiting.
  static absl::StatusOr<std::shared_ptr<Stream>> Create(int gpu, bool urgent);
  ~Stream();

  cudaStream_t handle() const { return handle_; }
  const absl::Status& status() const { return status_; }
  // The failure is Internal whatever its cause: the stream never recovers, so
  // no caller may take it for a refusal that is worth another try.
  void Fail(const absl::Status& status);
  // Returns whether all is still well.
  bool Check(cudaError_t error, absl::string_view doing);
  // The same, having made the stream's GPU this thread's.
  bool Ready();

  // Runs the kernel that takes `args`.
  template <typename Args>
  void Run(const Args& args, absl::string_view doing) {
    if (Ready()) Check(Launch(args, handle_), doing);
  }

  // `host` can be reused at once.
  void Upload(const void* host, size_t bytes, void* device);
  void Copy(const void* from, size_t bytes, void* to);
  // These two wait for all that is queued.
  absl::Status Download(const void* device, size_t bytes, void* host);
  absl::Status Synchronize();

  // Stands for all that is queued now. Null after a failure.
  Event Mark();
  // What is queued later waits for `event`.
  void Await(const Event& event);

  // Running out of memory does not fail the stream.
  absl::StatusOr<void*> Allocate(size_t bytes);
  // Takes effect after all that is queued.
  void Free(void* device);

  // Empty after a failure.
  PinnedMemory AllocatePinned(size_t bytes);

 private:
  static constexpr size_t kSegmentBytes = 1 << 20;

  explicit Stream(int gpu) : gpu_(gpu) {}

  const int gpu_;
  cudaStream_t handle_ = nullptr;
  absl::Status status_;

  // A copy from ordinary memory may wait for the stream, so uploads go through
  // a ring of pinned segments. A segment's event ends its last use.
  PinnedMemory ring_;
  std::array<Event, 4> segment_read_;
  size_t segment_ = 0;
  size_t segment_used_ = 0;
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
