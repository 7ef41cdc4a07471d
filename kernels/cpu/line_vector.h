#ifndef PSA_KERNELS_CPU_LINE_VECTOR_H_
#define PSA_KERNELS_CPU_LINE_VECTOR_H_

#include <cstddef>
#include <vector>

namespace psa::kernels::cpu {

// Scratch memory that begins on a cache line: no vector load straddles two, and
// threads that write different lines do not contend.
template <typename T>
class LineVector {
 public:
  // Never shrinks, so that a step allocates nothing once it has been seen.
  void Reserve(size_t count) {
    const size_t lines = (count + kPerLine - 1) / kPerLine;
    if (lines_.size() < lines) lines_.resize(lines);
  }

  T* data() { return reinterpret_cast<T*>(lines_.data()); }
  const T* data() const { return reinterpret_cast<const T*>(lines_.data()); }

 private:
  static constexpr size_t kPerLine = 64 / sizeof(T);
  struct alignas(64) Line {
    T entries[kPerLine];
  };

  std::vector<Line> lines_;
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_LINE_VECTOR_H_
