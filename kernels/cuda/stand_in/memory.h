#ifndef PSA_KERNELS_CUDA_STAND_IN_MEMORY_H_
#define PSA_KERNELS_CUDA_STAND_IN_MEMORY_H_

#include <cstddef>
#include <map>

namespace psa::kernels::stand_in {

// Runs of memory, by where they start.
class Ranges : public std::map<const std::byte*, size_t> {
 public:
  // Whether one of them holds all of these bytes.
  bool Hold(const void* start, size_t bytes) const;
};

// The devices' memory: addresses that fault unless it is open. None is used
// twice, and what is freed reads as zeros.
class DeviceMemory {
 public:
  DeviceMemory();

  void* Allocate(size_t bytes);
  void Free(void* start);
  const Ranges& allocations() const { return allocations_; }
  // Whether an address lies in the device's range, in use or not.
  bool Spans(const void* address) const {
    return address >= start_ && address < next_;
  }
  size_t used() const { return used_; }

  // The device's memory is accessible for as long as one of these lives.
  class Access {
   public:
    explicit Access(DeviceMemory& memory);
    ~Access();

   private:
    DeviceMemory& memory_;
  };

 private:
  void Protect(int protection) const;

  std::byte* const start_;
  std::byte* next_;
  Ranges allocations_;
  size_t used_ = 0;
  int accesses_ = 0;
};

}  // namespace psa::kernels::stand_in

#endif  // PSA_KERNELS_CUDA_STAND_IN_MEMORY_H_
