#include "kernels/cuda/stream.h"

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"

namespace psa::kernels::cuda {

absl::Status ToStatus(cudaError_t error, absl::string_view doing) {
  if (error == cudaSuccess) return absl::OkStatus();
  return {
      error == cudaErrorMemoryAllocation ? absl::StatusCode::kResourceExhausted
                                         : absl::StatusCode::kInternal,
      absl::StrCat("CUDA failed while ", doing, ": ", cudaGetErrorString(error),
                   " (", cudaGetErrorName(error), ")")};
}

void ReportIfFailed(cudaError_t error, absl::string_view doing) {
  // A fault in a kernel makes every later call fail; once says it all.
  static thread_local cudaError_t reported = cudaSuccess;
  if (error == cudaSuccess || std::exchange(reported, error) == error) return;
  std::fprintf(stderr, "%s\n",
               std::string(ToStatus(error, doing).message()).c_str());
}

void DestroyEvent::operator()(cudaEvent_t event) const {
  ReportIfFailed(cudaEventDestroy(event), "destroying an event");
}

void FreePinned::operator()(std::byte* host) const {
  ReportIfFailed(cudaFreeHost(host), "freeing pinned memory");
}

absl::StatusOr<std::shared_ptr<Stream>> Stream::Create(int gpu, bool urgent) {
  std::shared_ptr<Stream> stream(new Stream(gpu));
  int least = 0, greatest = 0;
  if (stream->Ready() &&
      stream->Check(cudaDeviceGetStreamPriorityRange(&least, &greatest),
                    "asking for stream priorities")) {
    stream->Check(
        cudaStreamCreateWithPriority(&stream->handle_, cudaStreamNonBlocking,
                                     urgent ? greatest : least),
        "making a stream");
  }
  stream->ring_ =
      stream->AllocatePinned(stream->segment_read_.size() * kSegmentBytes);
  PSA_RETURN_IF_ERROR(stream->status());
  return stream;
}

Stream::~Stream() {
  if (handle_ == nullptr) return;
  ReportIfFailed(cudaStreamSynchronize(handle_), "finishing a stream");
  ReportIfFailed(cudaStreamDestroy(handle_), "destroying a stream");
}

void Stream::Fail(const absl::Status& status) {
  if (!status.ok()) status_.Update(absl::InternalError(status.message()));
}

bool Stream::Check(cudaError_t error, absl::string_view doing) {
  if (error != cudaSuccess) Fail(ToStatus(error, doing));
  return status_.ok();
}

bool Stream::Ready() {
  return status_.ok() && Check(cudaSetDevice(gpu_), "choosing the GPU");
}

void Stream::Upload(const void* host, size_t bytes, void* device) {
  for (size_t done = 0; done < bytes && Ready();) {
    if (segment_used_ == kSegmentBytes) {
      segment_read_[segment_] = Mark();
      segment_ = (segment_ + 1) % segment_read_.size();
      segment_used_ = 0;
      if (const Event& read = segment_read_[segment_]; read != nullptr)
        Check(cudaEventSynchronize(read.get()), "waiting for an upload");
      continue;
    }
    const size_t piece = std::min(bytes - done, kSegmentBytes - segment_used_);
    std::byte* const staged =
        ring_.host.get() + segment_ * kSegmentBytes + segment_used_;
    std::memcpy(staged, static_cast<const std::byte*>(host) + done, piece);
    Check(cudaMemcpyAsync(static_cast<std::byte*>(device) + done, staged, piece,
                          cudaMemcpyHostToDevice, handle_),
          "uploading");
    done += piece;
    // Copies are fastest from aligned addresses.
    segment_used_ += (piece + 255) / 256 * 256;
  }
}

void Stream::Copy(const void* from, size_t bytes, void* to) {
  if (bytes == 0 || !Ready()) return;
  Check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToDevice, handle_),
        "copying");
}

absl::Status Stream::Download(const void* device, size_t bytes, void* host) {
  if (bytes > 0 && Ready()) {
    Check(cudaMemcpyAsync(host, device, bytes, cudaMemcpyDeviceToHost, handle_),
          "downloading");
  }
  return Synchronize();
}

absl::Status Stream::Synchronize() {
  // Even after a failure, for the caller may go on to free what is in use.
  Check(cudaStreamSynchronize(handle_), "running kernels");
  return status_;
}

Event Stream::Mark() {
  cudaEvent_t handle = nullptr;
  if (!Ready() ||
      !Check(cudaEventCreateWithFlags(&handle, cudaEventDisableTiming),
             "making an event")) {
    return nullptr;
  }
  Event event(handle);
  if (!Check(cudaEventRecord(handle, handle_), "recording an event"))
    return nullptr;
  return event;
}

void Stream::Await(const Event& event) {
  if (Ready())
    Check(cudaStreamWaitEvent(handle_, event.get(), 0), "ordering two streams");
}

absl::StatusOr<void*> Stream::Allocate(size_t bytes) {
  if (!Ready()) return status_;
  void* device = nullptr;
  // Unlike cudaMalloc and cudaFree, this pair never waits for the device.
  const cudaError_t error =
      cudaMallocAsync(&device, std::max<size_t>(bytes, 1), handle_);
  if (error == cudaErrorMemoryAllocation) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "GPU ", gpu_, " has no memory for ", FormatBytes(bytes),
        " more; try a smaller model, --pool-size or --max-step-tokens"));
  }
  if (!Check(error, "allocating memory")) return status_;
  return device;
}

void Stream::Free(void* device) {
  if (device != nullptr)
    ReportIfFailed(cudaFreeAsync(device, handle_), "freeing memory");
}

PinnedMemory Stream::AllocatePinned(size_t bytes) {
  void *host = nullptr, *device = nullptr;
  if (!Ready() || !Check(cudaHostAlloc(&host, bytes, cudaHostAllocMapped),
                         "allocating pinned memory")) {
    return {};
  }
  PinnedMemory memory = {{static_cast<std::byte*>(host), {}}};
  if (!Check(cudaHostGetDevicePointer(&device, host, 0),
             "mapping pinned memory")) {
    return {};
  }
  memory.device = static_cast<std::byte*>(device);
  memory.bytes = bytes;
  return memory;
}

}  // namespace psa::kernels::cuda
