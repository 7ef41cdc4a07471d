#ifndef PSA_WORKER_SEQUENCE_DEVICE_TABLE_H_
#define PSA_WORKER_SEQUENCE_DEVICE_TABLE_H_

#include <cstdint>
#include <utility>

#include "base/status_macros.h"
#include "kernels/backend.h"

namespace psa::worker {

// A table of words in a device's memory.
struct DeviceTable {
  // Makes room for `count` words, and keeps those that it has.
  absl::Status Grow(kernels::Backend& backend, int64_t count) {
    if (count <= capacity) return absl::OkStatus();
    PSA_ASSIGN_OR_RETURN(auto memory, backend.Allocate<uint32_t>(count));
    backend.Copy(words.get(), capacity * sizeof(uint32_t), memory.get());
    words = std::move(memory);
    capacity = count;
    return absl::OkStatus();
  }

  kernels::DeviceArray<uint32_t> words;
  int64_t capacity = 0;
  // In a sequence's table, how many of its blocks are listed.
  int blocks = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_DEVICE_TABLE_H_
