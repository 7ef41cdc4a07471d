#include "kernels/cuda/multiplier.h"

#include <algorithm>
#include <cstdio>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cuda/tiles.h"
#include "kernels/thread_team.h"

namespace psa::kernels::cuda {

struct DeviceMatrix : Matrix {
  ~DeviceMatrix() override { stream->Free(data); }
  int64_t bytes() const override { return size; }
  bool quantized() const { return tiled.tiles != nullptr; }

  std::shared_ptr<Stream> stream;
  TensorType type = TensorType::kF32;
  void* data = nullptr;
  int64_t size = 0;
  TiledWeights tiled = {};
};

namespace {

// With more rows of prompt than this, unpacking the weights once is reckoned to
// cost less than the fused kernel's passes over them.
constexpr int kMostFusedRows = 32;
// The weights that are unpacked at a time, and packed at a time when loading.
constexpr int kSlabWeights = 16 << 20;

const DeviceMatrix& MatrixOf(const Product& product) {
  return static_cast<const DeviceMatrix&>(*product.matrix);
}

int SlabPanels(const TiledWeights& weights) {
  return std::clamp(
      kSlabWeights / (weights.tiles_across * kTileColumns * kTileRows), 1,
      DivideUp(weights.rows, kTileRows));
}

}  // namespace

Multiplier::Multiplier(std::shared_ptr<Stream> stream)
    : stream_(std::move(stream)) {
  if (stream_->Ready() && Check(cublasCreate(&cublas_), "starting"))
    Check(cublasSetStream(cublas_, stream_->handle()), "taking a stream");
}

Multiplier::~Multiplier() {
  if (cublas_ != nullptr && cublasDestroy(cublas_) != CUBLAS_STATUS_SUCCESS)
    std::fputs("cuBLAS failed while closing\n", stderr);
}

absl::StatusOr<std::unique_ptr<Matrix>> Multiplier::Load(const Tensor& tensor) {
  if (const TensorTypeInfo info = InfoOf(tensor.type); info.cpu_only) {
    return absl::UnimplementedError(
        absl::StrCat("the CUDA back end does not multiply ", info.name));
  }
  auto matrix = std::make_unique<DeviceMatrix>();
  matrix->stream = stream_;
  matrix->type = tensor.type;
  matrix->size = tensor.bytes();
  const bool quantized = InfoOf(tensor.type).run_weights > 1;
  if (quantized) {
    matrix->tiled = DescribeTiles(tensor);
    matrix->size = DivideUp(tensor.rows, kTileRows) *
                   PanelPairs(matrix->tiled) * sizeof(uint2);
  }
  PSA_ASSIGN_OR_RETURN(matrix->data, stream_->Allocate(matrix->size));
  if (quantized) {
    matrix->tiled.tiles = static_cast<const uint2*>(matrix->data);
    UploadTiles(tensor, *matrix);
  } else {
    stream_->Upload(tensor.data, tensor.bytes(), matrix->data);
  }
  PSA_RETURN_IF_ERROR(stream_->status());
  return matrix;
}

void Multiplier::UploadTiles(const Tensor& tensor, const DeviceMatrix& matrix) {
  const int panels = DivideUp(matrix.tiled.rows, kTileRows);
  const int slab_panels = SlabPanels(matrix.tiled);
  const int64_t panel_words = 2 * PanelPairs(matrix.tiled);
  std::vector<uint32_t> words(slab_panels * panel_words);
  // Starting threads pays only for a matrix of some size.
  ThreadTeam team(matrix.size < 1 << 20 ? 1 : std::min(UsableCores(), 16));
  for (int first = 0; first < panels; first += slab_panels) {
    const int count = std::min(slab_panels, panels - first);
    team.For(count, 1, [&](int begin, int end, int) {
      for (int i = begin; i < end; ++i) {
        PackPanel(tensor, first + i,
                  std::span(words).subspan(i * panel_words, panel_words));
      }
    });
    stream_->Upload(words.data(), count * panel_words * sizeof(uint32_t),
                    static_cast<uint32_t*>(matrix.data) + first * panel_words);
  }
}

void Multiplier::Multiply(const Rows& input, int precise_rows,
                          Products products) {
  if (input.count == 0) return;
  MultiplyFloats(input, products);
  for (const TensorType type : {TensorType::kF16, TensorType::kBF16})
    MultiplyNarrow(input, precise_rows, type, products);
  if (std::ranges::none_of(products, &DeviceMatrix::quantized, MatrixOf))
    return;
  const int fused =
      input.count - precise_rows <= kMostFusedRows ? input.count : precise_rows;
  if (fused > 0) MultiplyFused({input.data, fused, input.width}, products);
  if (fused < input.count) MultiplyUnpacked(input, fused, products);
}

void Multiplier::MultiplyFloats(const Rows& input, Products products) {
  for (const Product& product : products) {
    if (MatrixOf(product).type != TensorType::kF32) continue;
    const Rows& output = product.output;
    Gemm(CUDA_R_32F, {input.data, input.count, input.width},
         {MatrixOf(product).data, output.width, input.width}, input.width,
         output.data, output.width);
  }
}

void Multiplier::MultiplyNarrow(const Rows& input, int precise_rows,
                                TensorType type, Products products) {
  const auto is_mine = [type](const Product& product) {
    return MatrixOf(product).type == type;
  };
  if (std::ranges::none_of(products, is_mine)) return;
  const bool bfloat = type == TensorType::kBF16;
  const NarrowArgs narrow = Narrow(input, precise_rows, bfloat);
  const int rows = input.count + precise_rows;
  for (const Product& product : products) {
    if (!is_mine(product)) continue;
    const Rows& output = product.output;
    float* const raw = precise_rows == 0
                           ? output.data
                           : raw_.Reserve(int64_t{rows} * output.width);
    Gemm(bfloat ? CUDA_R_16BF : CUDA_R_16F, {narrow.narrow, rows, input.width},
         {MatrixOf(product).data, output.width, input.width}, input.width, raw,
         output.width);
    // Such rows were neither scaled nor split.
    if (bfloat && precise_rows == 0) continue;
    stream_->Run(WidenArgs{raw, narrow.scales, output.data, input.count,
                           precise_rows, output.width},
                 "finishing a product");
  }
}

void Multiplier::MultiplyFused(const Rows& input, Products products) {
  RoundedInput* const rounded =
      rounded_.Reserve(DivideUp(input.count, RoundedInput::kRows) *
                       DivideUp(input.width, kTileColumns));
  stream_->Run(RoundArgs{input.data, rounded, input.count, input.width},
               "rounding activations");
  for (const Product& product : products) {
    if (!MatrixOf(product).quantized()) continue;
    stream_->Run(FusedProductArgs{MatrixOf(product).tiled, rounded,
                                  product.output.data, input.count},
                 "multiplying by quantised weights");
  }
}

void Multiplier::MultiplyUnpacked(const Rows& input, int first_row,
                                  Products products) {
  const int rows = input.count - first_row;
  const NarrowArgs narrow = Narrow({input.row(first_row), rows, input.width},
                                   /*precise_rows=*/0, /*bfloat=*/false);
  for (const Product& product : products) {
    if (!MatrixOf(product).quantized()) continue;
    const TiledWeights& all = MatrixOf(product).tiled;
    float* const output = product.output.row(first_row);
    const int stride = all.tiles_across * kTileColumns;
    const int slab_rows = SlabPanels(all) * kTileRows;
    Half* const halves = slab_.Reserve(int64_t{slab_rows} * stride);
    for (int first = 0; first < all.rows; first += slab_rows) {
      TiledWeights slab = all;
      slab.tiles += first / kTileRows * PanelPairs(all);
      slab.rows = std::min(slab_rows, all.rows - first);
      stream_->Run(UnpackArgs{slab, halves}, "unpacking weights");
      Gemm(CUDA_R_16F, {narrow.narrow, rows, input.width},
           {halves, slab.rows, stride}, input.width, output + first, all.rows);
    }
    stream_->Run(WidenArgs{output, narrow.scales, output, rows, 0, all.rows},
                 "finishing a product");
  }
}

NarrowArgs Multiplier::Narrow(const Rows& input, int precise_rows,
                              bool bfloat) {
  const NarrowArgs args = {
      .input = input.data,
      .narrow = narrow_.Reserve(input.size() + precise_rows * input.width),
      .scales = scales_.Reserve(input.count),
      .rows = input.count,
      .precise_rows = precise_rows,
      .width = input.width,
      .bfloat = bfloat};
  stream_->Run(args, "rounding activations");
  return args;
}

// cuBLAS is column-major, so it sees each of our matrices transposed, and is
// asked for outputᵀ = weights · inputᵀ.
void Multiplier::Gemm(cudaDataType type, const Operand& input,
                      const Operand& weights, int width, float* output,
                      int output_stride) {
  if (!stream_->Ready()) return;
  const float one = 1, zero = 0;
  Check(
      cublasGemmEx(cublas_, CUBLAS_OP_T, CUBLAS_OP_N, weights.rows, input.rows,
                   width, &one, weights.data, type, weights.stride, input.data,
                   type, input.stride, &zero, output, CUDA_R_32F, output_stride,
                   CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT),
      "multiplying");
}

bool Multiplier::Check(cublasStatus_t status, absl::string_view doing) {
  if (status == CUBLAS_STATUS_SUCCESS) return true;
  stream_->Fail(absl::InternalError(absl::StrCat(
      "cuBLAS failed while ", doing, ": ", cublasGetStatusString(status))));
  return false;
}

}  // namespace psa::kernels::cuda
