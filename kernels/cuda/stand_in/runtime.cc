// CUDA's runtime and cuBLAS: streams, events, and what is queued on them.

#include <cublas_v2.h>
#include <cuda_runtime.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <memory>
#include <mutex>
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

struct CUstream_st {
  struct Work {
    std::function<void()> run;
    // It cannot run until this is reached.
    CUevent_st after;
  };
  int device = 0;
  std::deque<Work> queue;
};

struct cublasContext {
  cudaStream_t stream = nullptr;
};

// NOLINTEND(readability-identifier-naming)

namespace psa::kernels::stand_in {
namespace {

struct Machine {
  std::mutex mutex;
  StandInOptions options;
  StandInCounts counts;
  std::mt19937 random;
  std::vector<cudaStream_t> streams;
  DeviceMemory memory;
  Ranges pinned;
  std::map<std::pair<const void*, int>, size_t> shared_bytes_allowed;
};

Machine& machine = *new Machine;
thread_local int current_device = 0;

// Runs a call's body under the lock.
template <typename Body>
cudaError_t Locked(const Body& body) {
  const std::lock_guard lock(machine.mutex);
  if constexpr (std::is_void_v<decltype(body())>) {
    body();
    return cudaSuccess;
  } else {
    return body();
  }
}

// The same, unless this is the call that is to fail.
template <typename Body>
cudaError_t Counted(const Body& body) {
  {
    const std::lock_guard lock(machine.mutex);
    if (++machine.counts.calls == machine.options.failing_call)
      return cudaErrorUnknown;
  }
  return Locked(body);
}

cudaError_t Queue(cudaStream_t stream, std::function<void()> run) {
  if (stream == nullptr || stream->device != current_device)
    return cudaErrorInvalidResourceHandle;
  stream->queue.push_back({std::move(run)});
  return cudaSuccess;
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
  return Counted([&] {
    if (std::cmp_greater(bytes, kMostSharedBytes)) return cudaErrorInvalidValue;
    machine.shared_bytes_allowed[{kernel, current_device}] = bytes;
    return cudaSuccess;
  });
}

cudaError_t QueueKernel(const void* kernel, std::function<void()> body,
                        dim3 grid, dim3 block, size_t shared_bytes,
                        cudaStream_t stream) {
  return Counted([&] {
    const size_t allowed = std::max<size_t>(
        48 << 10, machine.shared_bytes_allowed[{kernel, current_device}]);
    if (grid.x == 0 || grid.y == 0 || grid.y > 65535 || block.x > 1024 ||
        block.x % 32 != 0 || block.y != 1 || shared_bytes > allowed) {
      return cudaErrorInvalidValue;
    }
    if (++machine.counts.kernels == machine.options.idle_kernel)
      return cudaSuccess;
    return Queue(stream, [=, body = std::move(body)] {
      RunGrid(body, grid, block.x, shared_bytes, machine.random);
    });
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
  machine.random.seed(options.seed);
  return *PsaCudaDriver1();
}

psa::kernels::StandInCounts psa::kernels::CountStandInCalls() {
  const std::lock_guard lock(machine.mutex);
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
                   1};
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
  return Counted([&] {
    // CUDA would take ordinary memory too, but might then wait for the stream.
    const bool good_source = kind == cudaMemcpyHostToDevice
                                 ? machine.pinned.Hold(from, bytes)
                                 : OnDevice(from, bytes);
    if (!good_source || OnDevice(to, bytes) == (kind == cudaMemcpyDeviceToHost))
      return cudaErrorInvalidValue;
    return Queue(stream, [=] { std::memcpy(to, from, bytes); });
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
    machine.pinned[static_cast<std::byte*>(host)] = bytes;
    return cudaSuccess;
  });
}

cudaError_t cudaHostUnregister(void* host) {
  return Locked([&] {
    return machine.pinned.erase(static_cast<std::byte*>(host)) == 1
               ? cudaSuccess
               : cudaErrorInvalidValue;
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
  });
}

cudaError_t cudaIpcOpenMemHandle(void** memory, cudaIpcMemHandle_t handle,
                                 unsigned) {
  return Counted([&] {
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

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  return Locked(
      [&] { return Query(stream, [&] { return stream->queue.empty(); }); });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return Locked([&] { Finish(stream); });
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
    return Queue(stream, [reached = event->reached] { *reached = true; });
  });
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  return Locked(
      [&] { return Query(event->stream, [&] { return *event->reached; }); });
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return Locked(
      [&] { RunUntil(event->stream, [&] { return *event->reached; }); });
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
    return Queue(handle->stream, [=, alpha = *static_cast<const float*>(alpha),
                                  beta = *static_cast<const float*>(beta)] {
      Gemm(alpha, left, right, beta, static_cast<float*>(c), ldc);
    });
  }));
}
