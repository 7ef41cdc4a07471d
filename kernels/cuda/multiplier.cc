#include "kernels/cuda/multiplier.h"

#include <algorithm>
#include <cstdio>
#include <optional>
#include <set>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cuda/tiles.h"

namespace psa::kernels::cuda {

namespace {

// With more rows of prompt than this, unpacking the weights once is reckoned to
// cost less than the fused kernel's passes over them.
constexpr int kMostFusedRows = 32;
// The weights that are unpacked at a time, and packed at a time when loading.
constexpr int kSlabWeights = 16 << 20;

struct DeviceMatrix : Matrix {
  ~DeviceMatrix() override { stream->Free(data); }
  int64_t bytes() const override { return size; }

  std::shared_ptr<Stream> stream;
  // In a stack, this is each expert's Weights, and `weights` the first's.
  void* data = nullptr;
  int64_t size = 0;
  Weights weights = {};
  // Those that occur in it.
  std::set<int> formats;
};

const DeviceMatrix& MatrixOf(const Matrix* matrix) {
  return static_cast<const DeviceMatrix&>(*matrix);
}

int SlabPanels(const Weights& weights) {
  return std::clamp(
      kSlabWeights / (weights.tiles_across() * kTileColumns * kTileRows), 1,
      weights.panels());
}

}  // namespace

Multiplier::Multiplier(std::shared_ptr<Stream> stream, Fuser& fuser)
    : stream_(std::move(stream)), fuser_(fuser) {
  if (stream_->Ready() && Check(cublasCreate(&cublas_), "starting"))
    Check(cublasSetStream(cublas_, stream_->handle()), "taking a stream");
}

Multiplier::~Multiplier() {
  if (cublas_ != nullptr && cublasDestroy(cublas_) != CUBLAS_STATUS_SUCCESS)
    std::fputs("cuBLAS failed while closing\n", stderr);
}

absl::StatusOr<std::unique_ptr<Matrix>> Multiplier::Load(const Tensor& tensor) {
  auto matrix = std::make_unique<DeviceMatrix>();
  matrix->stream = stream_;
  Weights& weights = matrix->weights = DescribeWeights(tensor);
  matrix->formats = {weights.format};
  matrix->size = DeviceBytes(tensor);
  PSA_ASSIGN_OR_RETURN(matrix->data, stream_->Allocate(matrix->size));
  weights.data = matrix->data;
  if (weights.tiled()) {
    UploadTiles(tensor, weights, matrix->data);
  } else {
    stream_->Upload(tensor.data, tensor.bytes(), matrix->data);
  }
  PSA_RETURN_IF_ERROR(stream_->status());
  return matrix;
}

absl::StatusOr<std::unique_ptr<Matrix>> Multiplier::Stack(
    std::span<const ExpertLayer::Projection> projections) {
  auto stack = std::make_unique<DeviceMatrix>();
  stack->stream = stream_;
  std::vector<Weights> experts;
  for (const auto& [matrix, bias] : projections) {
    experts.emplace_back(MatrixOf(matrix).weights).bias = bias;
    stack->formats.insert(experts.back().format);
  }
  stack->weights = experts[0];
  stack->size = experts.size() * sizeof(Weights);
  PSA_ASSIGN_OR_RETURN(stack->data, stream_->Allocate(stack->size));
  stream_->Upload(experts.data(), stack->size, stack->data);
  return stack;
}

void Multiplier::UploadTiles(const Tensor& tensor, const Weights& weights,
                             void* device) {
  const int panels = weights.panels();
  const int slab_panels = SlabPanels(weights);
  const int64_t panel_words = 2 * PanelPairs(weights);
  std::vector<uint32_t> words(slab_panels * panel_words);
  if (!packers_) packers_.emplace(std::min(UsableCores(), 16));
  for (int first = 0; first < panels; first += slab_panels) {
    const int count = std::min(slab_panels, panels - first);
    packers_->For(count, 1, [&](int begin, int end, int) {
      for (int i = begin; i < end; ++i) {
        PackPanel(tensor, first + i,
                  std::span(words).subspan(i * panel_words, panel_words));
      }
    });
    stream_->Upload(words.data(), count * panel_words * sizeof(uint32_t),
                    static_cast<uint32_t*>(device) + first * panel_words);
  }
}

void Multiplier::Multiply(const Rows& input, int decode_rows,
                          std::span<const Product> products) {
  const int few =
      input.count - decode_rows <= kMostFusedRows ? input.count : decode_rows;
  if (few > 0) MultiplyFew(input.Slice(0, few), /*chosen=*/nullptr, products);
  if (few < input.count) MultiplyMany(input, few, products);
}

void Multiplier::Prepare(const Rows& input, int format, ProductArgs& args) {
  const auto prepare = [&]<typename Piece>(RowOp::Kind kind,
                                           Scratch<Piece>& scratch,
                                           const Piece*& pieces) {
    if (pieces != nullptr) return;
    Piece* const output = scratch.Reserve(DivideUp(input.count, kInputRows) *
                                          DivideUp(input.width, kTileColumns));
    pieces = output;
    fuser_.Add({.kind = kind,
                .size = static_cast<int>(input.size()),
                .width = input.width,
                .input = input.data,
                .output = output});
  };
  if (format == kHalfWeights) {
    prepare(RowOp::Kind::kSplitHalves, split_halves_, args.halves);
  } else if (format == kBfloatWeights) {
    prepare(RowOp::Kind::kSplitBfloats, split_bfloats_, args.bfloats);
  } else if (format != kFloatWeights) {
    prepare(RowOp::Kind::kRound, rounded_, args.rounded);
  }
}

void Multiplier::MultiplyFew(const Rows& input, const int32_t* chosen,
                             std::span<const Product> products) {
  ProductArgs args = {
      .floats = input.data, .rows = input.count, .chosen = chosen};
  for (const Product& product : products) {
    const DeviceMatrix& matrix = MatrixOf(product.matrix);
    for (const int format : matrix.formats) Prepare(input, format, args);
    ProductArgs::Part& part = args.parts[args.count++];
    part = {.weights = matrix.weights, .output = product.output.data};
    if (chosen != nullptr) {
      part.experts = static_cast<const Weights*>(matrix.data);
      args.visits_of_row = product.output.count / input.count;
    }
    if (args.count < ProductArgs::kMostParts && &product != &products.back())
      continue;
    stream_->Run(args, "multiplying");
    args.count = 0;
  }
}

void Multiplier::MultiplyMany(const Rows& input, int first_row,
                              std::span<const Product> products) {
  const Rows rows = input.Slice(first_row, input.count - first_row);
  std::optional<NarrowArgs> narrow;
  for (const Product& product : products) {
    const Weights& weights = MatrixOf(product.matrix).weights;
    const Operand plain = {weights.data, weights.rows, rows.width};
    float* const output = product.output.row(first_row);
    if (weights.format == kFloatWeights) {
      Gemm(CUDA_R_32F, {rows.data, rows.count, rows.width}, plain, rows.width,
           output, weights.rows);
      continue;
    }
    const bool bfloat = weights.format == kBfloatWeights;
    if (!narrow || narrow->bfloat != bfloat) narrow = Narrow(rows, bfloat);
    const Operand narrowed = {narrow->narrow, rows.count, rows.width};
    if (weights.tiled()) {
      MultiplyUnpacked(narrowed, weights, output);
    } else {
      Gemm(bfloat ? CUDA_R_16BF : CUDA_R_16F, narrowed, plain, rows.width,
           output, weights.rows);
    }
    if (!bfloat) {
      stream_->Run(
          RescaleArgs{narrow->scales, output, rows.count, weights.rows},
          "finishing a product");
    }
  }
}

void Multiplier::MultiplyUnpacked(const Operand& halves, const Weights& weights,
                                  float* output) {
  const int stride = weights.tiles_across() * kTileColumns;
  const int slab_rows = SlabPanels(weights) * kTileRows;
  Half* const unpacked = slab_.Reserve(int64_t{slab_rows} * stride);
  for (int first = 0; first < weights.rows; first += slab_rows) {
    Weights slab = weights;
    slab.data = static_cast<const uint2*>(weights.data) +
                first / kTileRows * PanelPairs(weights);
    slab.rows = std::min(slab_rows, weights.rows - first);
    stream_->Run(UnpackArgs{slab, unpacked}, "unpacking weights");
    Gemm(CUDA_R_16F, halves, {unpacked, slab.rows, stride}, weights.columns,
         output + first, weights.rows);
  }
}

NarrowArgs Multiplier::Narrow(const Rows& input, bool bfloat) {
  const NarrowArgs args = {.input = input.data,
                           .narrow = narrow_.Reserve(input.size()),
                           .scales = scales_.Reserve(input.count),
                           .rows = input.count,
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
