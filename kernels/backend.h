// The arithmetic of a forward pass, on memory that the caller hands over.

#ifndef PSA_KERNELS_BACKEND_H_
#define PSA_KERNELS_BACKEND_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "base/tensor.h"
#include "kernels/attention.h"
#include "kernels/block_mover.h"

namespace psa::kernels {

// Every row length that a kernel sees is a multiple of this.
inline constexpr int kWidthMultiple = 32;

// Floats in device memory, which the host must not touch.
using DeviceFloats = std::unique_ptr<float, std::function<void(float*)>>;

// A weight matrix in the form that its back end multiplies.
class Matrix {
 public:
  virtual ~Matrix() = default;
  virtual int64_t bytes() const = 0;
};

// `count` rows of `width` floats in device memory, with no gaps.
struct Rows {
  float* data = nullptr;
  int count = 0;
  int width = 0;

  float* row(int index) const { return data + int64_t{index} * width; }
  int64_t size() const { return int64_t{count} * width; }
  Rows Slice(int first, int rows) const { return {row(first), rows, width}; }
  // The same memory, cut into shorter rows.
  Rows Reshaped(int new_width) const {
    return {data, count * (width / new_width), new_width};
  }
};

// output = input · matrixᵀ.
struct Product {
  const Matrix* matrix = nullptr;
  Rows output;
};

class ExtraKernels;

// A device. Calls take effect in order, perhaps after they return; Download
// waits for them and reports any failure. Not thread-safe.
class Backend {
 public:
  virtual ~Backend() = default;

  // For people to read.
  virtual std::string Describe() const = 0;

  virtual absl::StatusOr<DeviceFloats> Allocate(int64_t floats) = 0;
  virtual void Upload(std::span<const float> host, float* device) = 0;
  virtual absl::Status Download(const float* device, std::span<float> host) = 0;
  virtual void Copy(const void* from, size_t bytes, void* to) = 0;

  // The matrix is a copy: the tensor's memory is not used again.
  virtual absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) = 0;
  // How much of the host's memory that copy would take.
  virtual int64_t HostBytes(const Tensor& /*tensor*/) const { return 0; }

  // Multiplies one input by several matrices. Unless the weights are F32, a
  // back end may round the input to 8 bits; but it keeps at least 15 in the
  // first `precise_rows` rows.
  virtual void MatMul(const Rows& input, int precise_rows,
                      std::span<const Product> products) = 0;

  // output = input / rms(input) * weight, row by row. They may be the same.
  virtual void RmsNorm(const Rows& input, const float* weight, float epsilon,
                       const Rows& output) = 0;

  // sum += addend. An addend of one row is added to every row.
  virtual void Add(const Rows& addend, const Rows& sum) = 0;

  // gate = activation(gate) * up, with SiLU or the tanh form of GELU.
  virtual void Gate(const Rows& gate, const Rows& up, bool gelu) = 0;

  // Rotates the channel pairs of each head of each row. `cos_sin` has a row for
  // each: head_size cosines, then head_size sines, by channel, with the sine
  // negated for the first channel of a pair. Pairs are (2i, 2i + 1) if
  // `interleaved`, and else (i, i + head_size / 2).
  virtual void Rope(const Rows& heads, const Rows& cos_sin,
                    bool interleaved) = 0;

  virtual void AppendKv(const BlockLayout& layout,
                        std::span<const KvAppend> appends) = 0;
  virtual void Summarize(const BlockLayout& layout,
                         std::span<const SummaryBuild> builds) = 0;

  virtual void Prefill(const AttentionShape& shape,
                       std::span<const PrefillHead> heads) = 0;
  virtual DecodeAttention& decode_attention() = 0;

  // Null on a GPU, which also lacks attention sinks, heads larger than
  // kMaxGpuHeadSize, and the tensor types that are `cpu_only`.
  virtual ExtraKernels* extra_kernels() { return nullptr; }

  // Null if the device computes in host memory.
  virtual BlockMover* block_mover() { return nullptr; }
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_BACKEND_H_
