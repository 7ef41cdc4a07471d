#ifndef PSA_KERNELS_CUDA_MULTIPLIER_H_
#define PSA_KERNELS_CUDA_MULTIPLIER_H_

#include <cublas_v2.h>

#include <memory>
#include <optional>
#include <span>

#include "kernels/backend.h"
#include "kernels/cuda/device/products.h"
#include "kernels/cuda/fuser.h"
#include "kernels/cuda/stream.h"
#include "kernels/thread_team.h"

namespace psa::kernels::cuda {

// The products of the CUDA back end. Weights stay in their type. One
// kernel multiplies a few rows by several matrices, so a decode step has no
// cuBLAS in it. Many rows go to cuBLAS, and quantised weights are unpacked for
// that, a slab at a time.
class Multiplier {
 public:
  // A failure goes to the stream.
  Multiplier(std::shared_ptr<Stream> stream, Fuser& fuser);
  ~Multiplier();

  absl::StatusOr<std::unique_ptr<Matrix>> Load(const Tensor& tensor);
  // Joins one projection of each expert, for MultiplyFew.
  absl::StatusOr<std::unique_ptr<Matrix>> Stack(
      std::span<const ExpertLayer::Projection> projections);

  void Multiply(const Rows& input, int decode_rows,
                std::span<const Product> products);
  // `chosen` is null unless the matrices are stacks. Then each row of `input`
  // has an equal share of the outputs' rows, and `chosen` names the expert of
  // each.
  void MultiplyFew(const Rows& input, const int32_t* chosen,
                   std::span<const Product> products);

 private:
  // A row-major matrix in device memory, as cuBLAS takes it.
  struct Operand {
    const void* data;
    int rows;
    int stride;
  };

  void UploadTiles(const Tensor& tensor, const Weights& weights, void* device);
  // Makes the form of `input` that weights of this format take, if `args` lacks
  // it.
  void Prepare(const Rows& input, int format, ProductArgs& args);
  // Multiplies the rows from `first_row` on with cuBLAS.
  void MultiplyMany(const Rows& input, int first_row,
                    std::span<const Product> products);
  void MultiplyUnpacked(const Operand& halves, const Weights& weights,
                        float* output);

  NarrowArgs Narrow(const Rows& input, bool bfloat);
  // output = input · weightsᵀ, over `width` columns.
  void Gemm(cudaDataType type, const Operand& input, const Operand& weights,
            int width, float* output, int output_stride);
  bool Check(cublasStatus_t status, absl::string_view doing);

  const std::shared_ptr<Stream> stream_;
  Fuser& fuser_;
  cublasHandle_t cublas_ = nullptr;
  // The threads that pack tiles are kept, since a model may have thousands of
  // experts, each too small to repay starting them.
  std::optional<ThreadTeam> packers_;
  Scratch<RoundedInput> rounded_{*stream_};
  Scratch<SplitInput> split_halves_{*stream_}, split_bfloats_{*stream_};
  Scratch<uint16_t> narrow_{*stream_};
  Scratch<float> scales_{*stream_};
  Scratch<Half> slab_{*stream_};
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_MULTIPLIER_H_
