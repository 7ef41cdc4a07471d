// CUDA's runtime and cuBLAS: streams, events, and what is queued on them.

#include <cublas_v2.h>
#include <cuda_runtime.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <set>
#include <thread>
#include <utility>
#include <vector>

#include "base/float16.h"
#include "kernels/cuda/loader.h"
#include "kernels/cuda/stand_in/grid.h"
#include "kernels/cuda/stand_in/memory.h"
#include "kernels/cuda/stand_in/stand_in.h"

// NOLINTBEGIN(readability-identifier-naming): the names are CUDA's.

struct CUevent_st {
  // Whether its stream has come this far.
  std::shared_ptr<bool> reached = std::make_shared<bool>(true);
  cudaStream_t stream = nullptr;
  int device = 0;
};

struct CUgraph_st {
  struct Node {
    std::function<void()> run;
    // What it adds to the counts.
    int thread_blocks = 0;
    size_t bytes = 0;
  };
  std::vector<Node> nodes;
  bool spoiled = false;
};

struct CUgraphExec_st : CUgraph_st {};

struct CUstream_st {
  struct Work {
    std::function<void()> run;
    // It cannot run until this is reached.
    CUevent_st after;
  };
  int device = 0;
  std::deque<Work> queue;
  std::unique_ptr<CUgraph_st> capture;
};

struct cublasContext {
  cudaStream_t stream = nullptr;
};

// See __global__.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" void *__start___patchable_function_entries[],
    *__stop___patchable_function_entries[];
// NOLINTEND(bugprone-reserved-identifier)

// NOLINTEND(readability-identifier-naming)

namespace psa::kernels::stand_in {
namespace {

struct Machine {
  std::mutex mutex;
  StandInOptions options;
  StandInCounts counts;
  std::thread::id main_thread;
  std::set<const void*> used_kernels;
  std::mt19937 random;
  std::vector<cudaStream_t> streams;
  DeviceMemory memory;
  Ranges pinned;
  std::map<std::pair<const void*, int>, size_t> shared_bytes_allowed;
};

Machine& machine = *new Machine;
thread_local int current_device = 0;
thread_local cudaStream_t capturing = nullptr;

// Only launches and copies may be captured. Some other calls are legal then,
// but would mean something else in a graph.
enum class Capture { kSpoils, kAllowed };

// Runs a call's body under the lock.
template <Capture kCapture = Capture::kSpoils, typename Body>
cudaError_t Locked(const Body& body) {
  const std::lock_guard lock(machine.mutex);
  if (kCapture == Capture::kSpoils && capturing != nullptr) {
    capturing->capture->spoiled = true;
    return cudaErrorStreamCaptureUnsupported;
  }
  if constexpr (std::is_void_v<decltype(body())>) {
    body();
    return cudaSuccess;
  } else {
    return body();
  }
}

// The same, unless this is the call that is to fail.
template <Capture kCapture = Capture::kSpoils, typename Body>
cudaError_t Counted(const Body& body) {
  {
    const std::lock_guard lock(machine.mutex);
    if (++machine.counts.calls == machine.options.failing_call)
      return cudaErrorUnknown;
  }
  return Locked<kCapture>(body);
}

cudaError_t Queue(cudaStream_t stream, CUgraph_st::Node node) {
  if (stream == nullptr || stream->device != current_device)
    return cudaErrorInvalidResourceHandle;
  if (stream->capture != nullptr) {
    stream->capture->nodes.push_back(std::move(node));
    return cudaSuccess;
  }
  machine.counts.bytes_copied += node.bytes;
  if (node.thread_blocks > 0) {
    machine.counts.grids.push_back(node.thread_blocks);
    if (++machine.counts.kernels == machine.options.idle_kernel)
      return cudaSuccess;
  }
  stream->queue.push_back({std::move(node.run)});
  return cudaSuccess;
}

cudaError_t LaunchAlone(cudaStream_t stream, CUgraph_st::Node node) {
  if (capturing == nullptr) ++machine.counts.launches;
  return Queue(stream, std::move(node));
}

// Runs the stream's next work, or else work that it is waiting for.
void Step(cudaStream_t stream) {
  if (stream->queue.empty()) return;
  const CUstream_st::Work& next = stream->queue.front();
  if (!*next.after.reached) return Step(next.after.stream);
  if (next.run) next.run();
  stream->queue.pop_front();
}

// The other streams either stand still, or run at random, or run far ahead.
template <typename Done>
void RunUntil(cudaStream_t stream, const Done& done, int most_steps = -1) {
  if (done()) return;
  const DeviceMemory::Access access(machine.memory);
  constexpr int kOtherSteps[] = {0, 1, 16};
  const int other_steps = kOtherSteps[machine.random() % 3];
  while (!done() && most_steps-- != 0) {
    for (int i = 0; i < other_steps; ++i) {
      const cudaStream_t other =
          machine.streams[machine.random() % machine.streams.size()];
      if (other != stream) Step(other);
    }
    Step(stream);
  }
}

void Finish(cudaStream_t stream) {
  RunUntil(stream, [&] { return stream->queue.empty(); });
}

void FinishDevice() {
  ++machine.counts.device_waits;
  for (const cudaStream_t stream : machine.streams) Finish(stream);
}

// A question gives the device a little time.
template <typename Done>
cudaError_t Query(cudaStream_t stream, const Done& done) {
  RunUntil(stream, done, machine.random() % 12);
  return done() ? cudaSuccess : cudaErrorNotReady;
}

cudaError_t Allocate(void** memory, size_t bytes) {
  if (std::cmp_greater(machine.memory.used() + bytes,
                       machine.options.memory_bytes)) {
    return cudaErrorMemoryAllocation;
  }
  *memory = machine.memory.Allocate(bytes);
  return cudaSuccess;
}

bool OnDevice(const void* start, size_t bytes) {
  return machine.memory.allocations().Hold(start, bytes);
}

// A column-major operand of a product, as it is after its operation.
struct Operand {
  bool Valid() const {
    const int stored_rows = transposed ? columns : rows;
    const size_t stored_columns = transposed ? rows : columns;
    return stride >= stored_rows &&
           OnDevice(data, ((stored_columns - 1) * stride + stored_rows) *
                              (type == CUDA_R_32F ? 4 : 2));
  }
  float At(size_t row, size_t column) const {
    const size_t i = transposed ? row * stride + column : column * stride + row;
    if (type == CUDA_R_32F) return static_cast<const float*>(data)[i];
    const uint16_t bits = static_cast<const uint16_t*>(data)[i];
    return type == CUDA_R_16F ? HalfToFloat(bits) : Bfloat16ToFloat(bits);
  }

  const void* data;
  cudaDataType type;
  int stride;
  bool transposed;
  int rows, columns;
};

void Gemm(float alpha, const Operand& a, const Operand& b, float beta, float* c,
          size_t c_stride) {
  // Row by row, so that the inner loop is a vector's.
  std::vector<float> b_rows, sums;
  for (int k = 0; k < b.rows; ++k) {
    for (int j = 0; j < b.columns; ++j) b_rows.push_back(b.At(k, j));
  }
  for (int i = 0; i < a.rows; ++i) {
    sums.assign(b.columns, 0);
    for (int k = 0; k < a.columns; ++k) {
      const float factor = a.At(i, k);
      for (int j = 0; j < b.columns; ++j)
        sums[j] += factor * b_rows[k * b.columns + j];
    }
    for (int j = 0; j < b.columns; ++j) {
      float& out = c[j * c_stride + i];
      out = alpha * sums[j] + (beta == 0 ? 0 : beta * out);
    }
  }
}

cublasStatus_t ForCublas(cudaError_t error) {
  return error == cudaSuccess             ? CUBLAS_STATUS_SUCCESS
         : error == cudaErrorInvalidValue ? CUBLAS_STATUS_INVALID_VALUE
                                          : CUBLAS_STATUS_INTERNAL_ERROR;
}

}  // namespace

cudaError_t AllowSharedBytes(const void* kernel, int bytes) {
  return Counted<Capture::kAllowed>([&] {
    if (std::cmp_greater(bytes, kMostSharedBytes)) return cudaErrorInvalidValue;
    machine.shared_bytes_allowed[{kernel, current_device}] = bytes;
    return cudaSuccess;
  });
}

cudaError_t QueueKernel(const Kernel& kernel, dim3 grid, dim3 block,
                        size_t shared_bytes, cudaStream_t stream) {
  return Counted<Capture::kAllowed>([&] {
    const size_t allowed = std::max<size_t>(
        48 << 10,
        machine.shared_bytes_allowed[{kernel.function, current_device}]);
    if (grid.x == 0 || grid.x > INT32_MAX || grid.y == 0 || grid.y > 65535 ||
        block.x > 1024 || block.x % 32 != 0 || block.y != 1 ||
        shared_bytes > allowed || kernel.args_bytes > kMostArgsBytes) {
      return cudaErrorInvalidValue;
    }
    machine.used_kernels.insert(kernel.function);
    const auto* const args = static_cast<const std::byte*>(kernel.args);
    const auto run = [=, copy = std::vector(args, args + kernel.args_bytes)] {
      RunGrid({kernel.call, kernel.function, copy.data(), copy.size()}, grid,
              block.x, shared_bytes, machine.memory, machine.pinned,
              machine.random);
    };
    return LaunchAlone(stream, {run, static_cast<int>(grid.x * grid.y)});
  });
}

}  // namespace psa::kernels::stand_in

// NOLINTNEXTLINE(google-build-using-namespace): CUDA's functions are global.
using namespace psa::kernels::stand_in;

psa::kernels::GpuDriver& psa::kernels::StandInDriver(
    const StandInOptions& options) {
  const std::lock_guard lock(machine.mutex);
  machine.options = options;
  machine.counts = {};
  machine.main_thread = std::this_thread::get_id();
  machine.used_kernels.clear();
  machine.random.seed(options.seed);
  return *PsaCudaDriver3();
}

psa::kernels::StandInCounts psa::kernels::CountStandInCalls() {
  const std::lock_guard lock(machine.mutex);
  machine.counts.unused_kernels = __stop___patchable_function_entries -
                                  __start___patchable_function_entries -
                                  std::ssize(machine.used_kernels);
  return machine.counts;
}

const char* cudaGetErrorName(cudaError_t error) {
  return error == cudaErrorUnknown ? "cudaErrorUnknown" : "cudaError";
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorUnknown ? "made to fail" : "refused by the stand-in";
}

cudaError_t cudaGetDeviceCount(int* count) {
  return Counted([&] {
    *count = machine.options.gpus;
    return *count > 0 ? cudaSuccess : cudaErrorNoDevice;
  });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  return Counted([&] {
    const psa::kernels::StandInOptions& options = machine.options;
    *properties = {"stand-in",
                   static_cast<size_t>(options.memory_bytes),
                   options.architecture / 10,
                   options.architecture % 10,
                   1,
                   1,
                   1,
                   1,
                   options.processors};
    return device < options.gpus ? cudaSuccess : cudaErrorInvalidDevice;
  });
}

cudaError_t cudaSetDevice(int device) {
  return Locked([&] {
    if (device >= machine.options.gpus) return cudaErrorInvalidDevice;
    current_device = device;
    return cudaSuccess;
  });
}

cudaError_t cudaDeviceSynchronize() { return Locked(FinishDevice); }

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
  return Counted([&] { *least = *greatest = 0; });
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  return Counted([&] {
    *total = machine.options.memory_bytes;
    *free = *total - machine.memory.used();
  });
}

cudaError_t cudaMalloc(void** memory, size_t bytes) {
  return Counted([&] { return Allocate(memory, bytes); });
}

cudaError_t cudaFree(void* memory) {
  return Locked([&] {
    ++machine.counts.device_waits;
    machine.memory.Free(memory);
  });
}

cudaError_t cudaMallocAsync(void** memory, size_t bytes, cudaStream_t) {
  return cudaMalloc(memory, bytes);
}

cudaError_t cudaFreeAsync(void* memory, cudaStream_t stream) {
  return Locked([&] {
    stream->queue.push_back({[memory] { machine.memory.Free(memory); }});
  });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes,
                            cudaMemcpyKind kind, cudaStream_t stream) {
  return Counted<Capture::kAllowed>([&] {
    // CUDA would take ordinary memory too, but might then wait for the stream.
    const bool good_source = kind == cudaMemcpyHostToDevice
                                 ? machine.pinned.Hold(from, bytes)
                                 : OnDevice(from, bytes);
    const bool good_target = kind == cudaMemcpyDeviceToHost
                                 ? machine.pinned.Hold(to, bytes)
                                 : OnDevice(to, bytes);
    if (!good_source || !good_target) return cudaErrorInvalidValue;
    return LaunchAlone(
        stream, {.run = [=] { std::memcpy(to, from, bytes); }, .bytes = bytes});
  });
}

cudaError_t cudaHostAlloc(void** host, size_t bytes, unsigned) {
  return Counted([&] {
    *host = std::malloc(bytes);
    machine.pinned[static_cast<std::byte*>(*host)] = bytes;
  });
}

cudaError_t cudaFreeHost(void* host) {
  return Locked([&] {
    FinishDevice();
    machine.pinned.erase(static_cast<std::byte*>(host));
    std::free(host);
  });
}

cudaError_t cudaHostRegister(void* host, size_t bytes, unsigned) {
  return Counted([&] {
    if (bytes == 0 || machine.pinned.Hold(host, 1))
      return cudaErrorInvalidValue;
    if (std::cmp_greater(machine.counts.pinned_bytes + bytes,
                         machine.options.pinnable_bytes))
      return cudaErrorMemoryAllocation;
    machine.pinned[static_cast<std::byte*>(host)] = bytes;
    machine.counts.pinned_bytes += bytes;
    if (std::this_thread::get_id() == machine.main_thread)
      machine.counts.pinned_by_main_thread += bytes;
    return cudaSuccess;
  });
}

cudaError_t cudaHostUnregister(void* host) {
  return Locked([&] {
    const auto pinned = machine.pinned.extract(static_cast<std::byte*>(host));
    if (pinned.empty()) return cudaErrorInvalidValue;
    machine.counts.pinned_bytes -= pinned.mapped();
    return cudaSuccess;
  });
}

cudaError_t cudaHostGetDevicePointer(void** device, void* host, unsigned) {
  return Counted([&] {
    *device = host;
    return machine.pinned.Hold(host, 1) ? cudaSuccess : cudaErrorInvalidValue;
  });
}

cudaError_t cudaIpcGetMemHandle(cudaIpcMemHandle_t* handle, void* memory) {
  return Counted([&] {
    std::memcpy(handle->reserved, static_cast<void*>(&memory), sizeof(memory));
    return machine.options.gives_ipc_handles ? cudaSuccess
                                             : cudaErrorNotSupported;
  });
}

cudaError_t cudaIpcOpenMemHandle(void** memory, cudaIpcMemHandle_t handle,
                                 unsigned) {
  return Counted([&] {
    if (!machine.options.opens_ipc_handles) return cudaErrorNotSupported;
    std::memcpy(static_cast<void*>(memory), handle.reserved, sizeof(*memory));
    return OnDevice(*memory, 1) ? cudaSuccess : cudaErrorInvalidResourceHandle;
  });
}

cudaError_t cudaIpcCloseMemHandle(void* memory) {
  return Locked([&] {
    if (!OnDevice(memory, 1)) Die("a pool was freed while another had it open");
  });
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned, int) {
  return Counted([&] {
    *stream = machine.streams.emplace_back(new CUstream_st{current_device});
  });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  return Locked([&] {
    Finish(stream);
    std::erase(machine.streams, stream);
    delete stream;
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return Locked([&] {
    ++machine.counts.waits;
    Finish(stream);
  });
}

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode) {
  return Counted([&] {
    stream->capture = std::make_unique<CUgraph_st>();
    capturing = stream;
  });
}

cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  return Locked<Capture::kAllowed>([&] {
    if (std::exchange(capturing, nullptr) != stream)
      return cudaErrorInvalidValue;
    std::unique_ptr<CUgraph_st> capture = std::move(stream->capture);
    *graph = capture->spoiled ? nullptr : capture.release();
    return *graph != nullptr ? cudaSuccess : cudaErrorStreamCaptureInvalidated;
  });
}

cudaError_t cudaGraphInstantiate(cudaGraphExec_t* runnable, cudaGraph_t graph,
                                 unsigned) {
  return Counted([&] {
    ++machine.counts.graphs_made;
    *runnable = new CUgraphExec_st{*graph};
  });
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t runnable, cudaStream_t stream) {
  return Counted([&] {
    ++machine.counts.graph_launches;
    for (const CUgraph_st::Node& node : runnable->nodes) {
      if (const cudaError_t error = Queue(stream, node); error != cudaSuccess)
        return error;
    }
    return cudaSuccess;
  });
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  return Locked([&] { delete graph; });
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t runnable) {
  return Locked([&] { delete runnable; });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event,
                                unsigned) {
  return Counted([&] { stream->queue.push_back({.after = *event}); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  return Counted([&] { *event = new CUevent_st{.device = current_device}; });
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  return Locked([&] { delete event; });
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return Counted([&] {
    if (event->device != stream->device) return cudaErrorInvalidResourceHandle;
    event->reached = std::make_shared<bool>(false);
    event->stream = stream;
    return Queue(stream, {[reached = event->reached] { *reached = true; }});
  });
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  return Locked(
      [&] { return Query(event->stream, [&] { return *event->reached; }); });
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return Locked([&] {
    ++machine.counts.waits;
    RunUntil(event->stream, [&] { return *event->reached; });
  });
}

const char* cublasGetStatusString(cublasStatus_t status) {
  return status == CUBLAS_STATUS_INTERNAL_ERROR ? "made to fail"
                                                : "refused by the stand-in";
}

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  return ForCublas(Counted([&] { *handle = new cublasContext; }));
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  return ForCublas(cudaDeviceSynchronize());
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  return ForCublas(Counted([&] { handle->stream = stream; }));
}

cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t op_a,
                            cublasOperation_t op_b, int m, int n, int k,
                            const void* alpha, const void* a,
                            cudaDataType a_type, int lda, const void* b,
                            cudaDataType b_type, int ldb, const void* beta,
                            void* c, cudaDataType c_type, int ldc,
                            cublasComputeType_t, cublasGemmAlgo_t) {
  return ForCublas(Counted([&] {
    const Operand left = {a, a_type, lda, op_a == CUBLAS_OP_T, m, k};
    const Operand right = {b, b_type, ldb, op_b == CUBLAS_OP_T, k, n};
    if (a_type != b_type || c_type != CUDA_R_32F || !left.Valid() ||
        !right.Valid() || !Operand{c, c_type, ldc, false, m, n}.Valid()) {
      return cudaErrorInvalidValue;
    }
    return LaunchAlone(
        handle->stream, {[=, alpha = *static_cast<const float*>(alpha),
                          beta = *static_cast<const float*>(beta)] {
          Gemm(alpha, left, right, beta, static_cast<float*>(c), ldc);
        }});
  }));
}
