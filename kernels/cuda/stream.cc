#include "kernels/cuda/stream.h"

#include <algorithm>
#include <bit>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/status_macros.h"
#include "base/system.h"

namespace psa::kernels::cuda {

void DestroyEvent::operator()(cudaEvent_t event) const {
  ReportIfFailed(cudaEventDestroy(event), "destroying an event");
}

void FreePinned::operator()(std::byte* host) const {
  ReportIfFailed(cudaFreeHost(host), "freeing pinned memory");
}

absl::StatusOr<std::shared_ptr<Stream>> Stream::Create(int gpu,
                                                       const Options& options) {
  std::shared_ptr<Stream> stream(new Stream(gpu, options.segment_bytes));
  int least = 0, greatest = 0;
  if (stream->Ready() &&
      stream->Check(cudaDeviceGetStreamPriorityRange(&least, &greatest),
                    "asking for stream priorities")) {
    stream->Check(
        cudaStreamCreateWithPriority(&stream->handle_, cudaStreamNonBlocking,
                                     options.urgent ? greatest : least),
        "making a stream");
  }
  const size_t ring_bytes =
      stream->segment_read_.size() * options.segment_bytes;
  stream->ring_ = stream->AllocatePinned(ring_bytes);
  PSA_ASSIGN_OR_RETURN(void* const ring, stream->Allocate(ring_bytes));
  stream->device_ring_ = static_cast<std::byte*>(ring);
  return stream;
}

Stream::~Stream() {
  if (handle_ == nullptr) return;
  Free(device_ring_);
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

bool Stream::ChooseGpu() {
  return status_.ok() && Check(cudaSetDevice(gpu_), "choosing the GPU");
}

bool Stream::Ready() {
  Flush(/*as_graph=*/false);
  idle_ = false;
  return ChooseGpu();
}

void Stream::Record(std::unique_ptr<Command> command) {
  constexpr size_t kMostCommands = 8192;
  if (settle_) settle_();
  commands_.push_back(std::move(command));
  if (commands_.size() >= kMostCommands) Flush(/*as_graph=*/false);
}

void Stream::Flush(bool as_graph) {
  if (settle_) settle_();
  Commands commands = std::exchange(commands_, {});
  if (segment_sent_ < segment_used_) {
    const size_t at = segment_ * segment_bytes_ + segment_sent_;
    const CopyArgs tables = {device_ring_ + at, ring_.host.get() + at,
                             segment_used_ - segment_sent_,
                             cudaMemcpyHostToDevice};
    commands.insert(commands.begin(),
                    std::make_unique<CommandOf<CopyArgs>>(tables, "uploading"));
    segment_sent_ = segment_used_;
  }
  if (commands.empty() || !ChooseGpu()) return;
  idle_ = false;
  const absl::Status queued = as_graph
                                  ? graphs_.Queue(std::move(commands), handle_)
                                  : QueueEach(commands, handle_);
  Fail(queued);
}

const std::byte* Stream::StageBytes(std::span<const std::byte> bytes) {
  if (settle_) settle_();
  if (bytes.size() > segment_bytes_)
    Fail(absl::InternalError(
        "a kernel's table is too large; lower --max-sequences"));
  if (segment_used_ + bytes.size() > segment_bytes_) {
    segment_read_[segment_] = Mark();
    segment_ = (segment_ + 1) % segment_read_.size();
    segment_used_ = segment_sent_ = 0;
    if (const Event& read = segment_read_[segment_]; read != nullptr)
      Check(cudaEventSynchronize(read.get()), "waiting for an upload");
  }
  if (!status_.ok()) return nullptr;
  const size_t at = segment_ * segment_bytes_ + segment_used_;
  std::ranges::copy(bytes, ring_.host.get() + at);
  constexpr size_t kAlignment = 128;
  segment_used_ += DivideUp(bytes.size(), kAlignment) * kAlignment;
  return device_ring_ + at;
}

void Stream::Upload(const void* host, size_t bytes, void* device) {
  for (size_t done = 0; done < bytes && status_.ok(); done += segment_bytes_) {
    const size_t piece = std::min(bytes - done, segment_bytes_);
    Copy(StageBytes({static_cast<const std::byte*>(host) + done, piece}), piece,
         static_cast<std::byte*>(device) + done);
  }
}

void Stream::Copy(const void* from, size_t bytes, void* to) {
  if (bytes > 0)
    Run(CopyArgs{to, from, bytes, cudaMemcpyDeviceToDevice}, "copying");
}

absl::Status Stream::Download(const void* device, size_t bytes, void* host) {
  if (downloads_.empty() || downloads_.back().bytes < bytes)
    downloads_.push_back(
        AllocatePinned(std::bit_ceil(std::max<size_t>(bytes, 1 << 20))));
  std::byte* const pinned = downloads_.back().host.get();
  if (bytes > 0)
    Run(CopyArgs{pinned, device, bytes, cudaMemcpyDeviceToHost}, "downloading");
  PSA_RETURN_IF_ERROR(Synchronize(/*may_repeat=*/true));
  std::copy_n(pinned, bytes, static_cast<std::byte*>(host));
  return absl::OkStatus();
}

absl::Status Stream::Synchronize(bool may_repeat) {
  Flush(/*as_graph=*/may_repeat);
  // Even after a failure, for the caller may go on to free what is in use.
  if (!std::exchange(idle_, true))
    Check(cudaStreamSynchronize(handle_), "running kernels");
  segment_read_ = {};
  segment_ = segment_used_ = segment_sent_ = 0;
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
  if (device == nullptr) return;
  Ready();
  ReportIfFailed(cudaFreeAsync(device, handle_), "freeing memory");
}

PinnedMemory Stream::AllocatePinned(size_t bytes) {
  void *host = nullptr, *device = nullptr;
  if (!ChooseGpu() || !Check(cudaHostAlloc(&host, bytes, cudaHostAllocMapped),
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
