// The arithmetic of a forward pass, on memory that the caller hands over.

#ifndef PSA_KERNELS_BACKEND_H_
#define PSA_KERNELS_BACKEND_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <type_traits>
#include <variant>

#include "absl/status/statusor.h"
#include "base/tensor.h"
#include "kernels/attention.h"
#include "kernels/delta_net.h"
#include "kernels/experts.h"
#include "kernels/gpu/block_mover.h"
#include "kernels/gpu/paged_decode.h"
#include "kernels/prefill_plan.h"
#include "kernels/rows.h"

namespace psa::kernels {

class HostOps;

// Every row length that a kernel sees is a multiple of this.
inline constexpr int kWidthMultiple = 32;

// An array in device memory, which the host must not touch.
template <typename T>
using DeviceArray = std::unique_ptr<T, std::function<void(void*)>>;
using DeviceFloats = DeviceArray<float>;

// A weight matrix in the form that its back end multiplies.
class Matrix {
 public:
  virtual ~Matrix() = default;
  virtual int64_t bytes() const = 0;
};

// output = input · matrixᵀ.
struct Product {
  const Matrix* matrix = nullptr;
  Rows output;
  // Whether the decode rows keep at least 15 bits; see Backend::MatMul.
  bool precise = false;
};

// The arguments of one Backend::MatMul.
struct MatMulGroup {
  Rows input;
  int decode_rows = 0;
  std::span<const Product> products;
};

// How decode attention gets at the KV cache, which is the one way in which back
// ends differ. One that computes in host memory is handed blocks by their
// addresses. One with memory of its own keeps the block tables there, so that
// the host need not wait for it during a step, and has blocks moved to it.
struct DeviceKv {
  PagedDecode* decode = nullptr;
  BlockMover* mover = nullptr;
};
using KvAccess = std::variant<DecodeAttention*, DeviceKv>;

// A device. Calls take effect in order, perhaps after they return; Download
// waits for them and reports any failure. Spans are host memory. Not
// thread-safe.
class Backend {
 public:
  virtual ~Backend() = default;

  // Names the device, for people to read.
  virtual std::string Describe() const = 0;

  template <typename T = float>
  absl::StatusOr<DeviceArray<T>> Allocate(int64_t count) {
    absl::StatusOr<DeviceArray<void>> bytes = AllocateBytes(count * sizeof(T));
    if (!bytes.ok()) return bytes.status();
    return DeviceArray<T>(static_cast<T*>(bytes->release()),
                          bytes->get_deleter());
  }
  template <typename T>
  void Upload(std::span<const std::type_identity_t<T>> host, T* device) {
    UploadBytes(host.data(), host.size_bytes(), device);
  }
  template <typename T>
  absl::Status Download(const T* device,
                        std::span<std::type_identity_t<T>> host) {
    return DownloadBytes(device, host.size_bytes(), host.data());
  }
  // As Download, but all except the `k` largest of each row may arrive as
  // -infinity, which spares a GPU sending them.
  virtual absl::Status DownloadTopK(const Rows& rows, int /*k*/,
                                    std::span<float> host) {
    return Download(rows.data, host);
  }
  virtual void Copy(const void* from, size_t bytes, void* to) = 0;

  // The matrix is a copy: the tensor's memory is not used again.
  virtual absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) = 0;
  // How much of the device's memory that copy would take.
  virtual int64_t MatrixBytes(const Tensor& tensor) const = 0;

  // Multiplies one input by several matrices. Unless the weights are F32, a
  // back end may round the input to 8 bits. The first `decode_rows` rows take
  // kernels that suit few rows, and no bit of one's result depends on other
  // rows. Either all the products are precise or none is.
  virtual void MatMul(const Rows& input, int decode_rows,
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

  // Multiplies each run of kHadamardSize floats by Sylvester's Hadamard matrix,
  // scaled to be its own inverse. That spreads an outlier over its run.
  virtual void Hadamard(const Rows& rows) = 0;

  virtual void AppendKv(const BlockLayout& layout,
                        std::span<const KvAppend> appends) = 0;
  virtual void Summarize(const BlockLayout& layout,
                         std::span<const SummaryBuild> builds) = 0;

  virtual void Prefill(const AttentionShape& shape,
                       std::span<const PrefillHead> heads) = 0;

  // Puts a NaN in each row of `output` for which some input's row is not
  // finite. The CPU's attention clamps what it stores and exponentiates, and
  // would turn a damaged weight into plausible numbers. A GPU skips this, to
  // spare each layer a launch.
  virtual void PropagateNan(std::span<const Rows> /*inputs*/,
                            const Rows& /*output*/) {}

  // The matrices and biases in `layer` must outlive the result.
  virtual absl::StatusOr<std::unique_ptr<Experts>> LoadExperts(
      const ExpertLayer& layer) = 0;

  // Does a MatMul for each group.
  virtual void GroupedMatMul(std::span<const MatMulGroup> groups) = 0;

  // Row i of `output` becomes row indices[i] of `input`.
  virtual void GatherRows(const Rows& input, std::span<const int32_t> indices,
                          const Rows& output) = 0;
  // Each row of `output` becomes a weighted sum of rows of `input`. Every
  // output row takes an equal share of `indices` and of `weights`.
  virtual void CombineRows(const Rows& input, std::span<const int32_t> indices,
                           std::span<const float> weights,
                           const Rows& output) = 0;

  virtual void Scale(const Rows& rows, float factor) = 0;
  // values *= sigmoid(gate).
  virtual void SigmoidGate(const Rows& gate, const Rows& values) = 0;
  // gate = g * sigmoid(alpha * g) * (u + 1), where g is `gate` capped at
  // `limit`, and u is `up` kept within it.
  virtual void ClampedGate(const Rows& gate, const Rows& up, float alpha,
                           float limit) = 0;
  // As Backend::Rope without interleaving, on as many of each head's first
  // channels as `cos_sin` covers.
  virtual void PartialRope(const Rows& heads, int head_size,
                           const Rows& cos_sin) = 0;

  // Convolves the inputs over time and applies SiLU. Gives queries and keys
  // unit length, and divides queries by the root of their size. Then for each
  // token and value head, with the state S:
  //
  //   S *= exp(decay_rate * softplus(alpha + decay_bias))
  //   S += key * sigmoid(beta) * (value - Sᵀ key)ᵀ
  //   output = Sᵀ query
  //
  // Cutting a sequence's tokens into calls at multiples of kBlockTokens changes
  // no bit.
  virtual void GatedDeltaRule(const DeltaNetLayer& layer,
                              std::span<const DeltaNetSequence> sequences) = 0;

  // Fills each run's rows of its mask; see PrefillPlanner.
  virtual void PlanPrefill(const AttentionShape& shape,
                           std::span<const PrefillRun> runs) = 0;

  // Null on a GPU.
  virtual HostOps* host_ops() { return nullptr; }

  // The pointers last as long as the back end.
  virtual KvAccess kv_access() = 0;
  bool uses_host_memory() {
    return std::holds_alternative<DecodeAttention*>(kv_access());
  }

 private:
  virtual absl::StatusOr<DeviceArray<void>> AllocateBytes(int64_t bytes) = 0;
  virtual void UploadBytes(const void* host, size_t bytes, void* device) = 0;
  virtual absl::Status DownloadBytes(const void* device, size_t bytes,
                                     void* host) = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_BACKEND_H_
