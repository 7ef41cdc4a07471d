// For tests: the CUDA back end's own sources, kernels included, on a host that
// stands in for CUDA. It is as unhelpful as CUDA is allowed to be:
//
// - Work runs only once the host waits for it, and streams take turns in a
//   seeded random order, so a missing event gives wrong results.
// - Each warp runs as far as it can before another starts, in random order, so
//   a missing barrier does too. Three thread blocks take turns at random, so
//   they race for what they share.
// - The host faults if it touches device memory. New memory, global or shared,
//   holds NaN. A misaligned load traps, and a write past the end is noticed.
// - A kernel that touches ordinary host memory ends the test. Launches have the
//   limits of the smallest GPU, and what CUDA forbids during a graph's capture
//   fails and spoils the graph.
//
// It cannot show speed, weak memory ordering, or IPC between two processes.

#ifndef PSA_KERNELS_CUDA_STAND_IN_STAND_IN_H_
#define PSA_KERNELS_CUDA_STAND_IN_STAND_IN_H_

#include <cstdint>
#include <vector>

#include "kernels/gpu/gpu_driver.h"

namespace psa::kernels {

struct StandInOptions {
  uint32_t seed = 1;
  int gpus = 2;
  int architecture = 80;
  int processors = 2;
  // The memory of all the GPUs together.
  int64_t memory_bytes = int64_t{4} << 30;
  // What cudaHostRegister takes in all.
  int64_t pinnable_bytes = INT64_MAX;
  bool gives_ipc_handles = true;
  bool opens_ipc_handles = true;
  // Makes the call with this number fail, counting from 1. Calls that release
  // something or that only wait are not counted.
  int64_t failing_call = 0;
  // Makes the kernel with this number do nothing, and report no error.
  int64_t idle_kernel = 0;
};

// There is one for the process; this sets it up afresh. Its OpenPool works
// within the process.
GpuDriver& StandInDriver(const StandInOptions& options = {});

// What has happened since StandInDriver was last called.
struct StandInCounts {
  int64_t calls = 0;
  // The kernels launched, with those in graphs.
  int64_t kernels = 0;
  // Kernels, copies and products that were queued one by one.
  int64_t launches = 0;
  int64_t graph_launches = 0;
  int64_t graphs_made = 0;
  // Calls that wait for a stream or an event, and for a whole device.
  int64_t waits = 0;
  int64_t device_waits = 0;
  int64_t bytes_copied = 0;
  int64_t pinned_bytes = 0;
  // The part of those that the thread which set the stand-in up has pinned.
  int64_t pinned_by_main_thread = 0;
  // The kernels of the back end that have never been launched.
  int unused_kernels = 0;
  // The thread blocks of each kernel, with those in graphs.
  std::vector<int> grids;
};
StandInCounts CountStandInCalls();

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CUDA_STAND_IN_STAND_IN_H_
