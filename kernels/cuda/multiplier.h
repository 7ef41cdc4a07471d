#ifndef PSA_KERNELS_CUDA_MULTIPLIER_H_
#define PSA_KERNELS_CUDA_MULTIPLIER_H_

#include <cublas_v2.h>

#include <memory>
#include <span>

#include "kernels/backend.h"
#include "kernels/cuda/device/products.h"
#include "kernels/cuda/stream.h"

namespace psa::kernels::cuda {

struct DeviceMatrix;

// Backend's LoadMatrix and MatMul. Floating-point weights go to cuBLAS as they
// are. Quantised ones stay so: a fused kernel multiplies a few rows by them,
// and for many rows they are unpacked for cuBLAS, a slab at a time.
class Multiplier {
 public:
  // A failure goes to the stream.
  explicit Multiplier(std::shared_ptr<Stream> stream);
  ~Multiplier();

  absl::StatusOr<std::unique_ptr<Matrix>> Load(const Tensor& tensor);
  void Multiply(const Rows& input, int precise_rows,
                std::span<const Product> products);

 private:
  using Products = std::span<const Product>;

  // A row-major matrix in device memory, as cuBLAS takes it.
  struct Operand {
    const void* data;
    int rows;
    int stride;
  };

  void UploadTiles(const Tensor& tensor, const DeviceMatrix& matrix);

  // Each takes the products whose weights are of its kind.
  void MultiplyFloats(const Rows& input, Products products);
  void MultiplyNarrow(const Rows& input, int precise_rows, TensorType type,
                      Products products);
  void MultiplyFused(const Rows& input, Products products);
  // Over the rows from `first_row`.
  void MultiplyUnpacked(const Rows& input, int first_row, Products products);

  NarrowArgs Narrow(const Rows& input, int precise_rows, bool bfloat);
  // output = input · weightsᵀ, over `width` columns.
  void Gemm(cudaDataType type, const Operand& input, const Operand& weights,
            int width, float* output, int output_stride);
  bool Check(cublasStatus_t status, absl::string_view doing);

  const std::shared_ptr<Stream> stream_;
  cublasHandle_t cublas_ = nullptr;
  Scratch<RoundedInput> rounded_{*stream_};
  Scratch<uint16_t> narrow_{*stream_};
  Scratch<float> scales_{*stream_};
  Scratch<float> raw_{*stream_};
  Scratch<Half> slab_{*stream_};
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_MULTIPLIER_H_
