#include "kernels/cuda/cuda_backend.h"

#include <algorithm>
#include <cstddef>
#include <limits>
#include <optional>
#include <vector>

#include "base/status_macros.h"
#include "kernels/cuda/device/blocks.h"
#include "kernels/cuda/device/copies.h"
#include "kernels/cuda/device/delta_rule.h"
#include "kernels/cuda/device/selection.h"
#include "kernels/cuda/experts.h"
#include "kernels/cuda/fuser.h"
#include "kernels/cuda/mover.h"
#include "kernels/cuda/multiplier.h"
#include "kernels/cuda/paged_decode.h"
#include "kernels/cuda/prefill_attention.h"
#include "kernels/cuda/prefill_planner.h"
#include "kernels/cuda/stream.h"
#include "kernels/cuda/tiles.h"

namespace psa::kernels::cuda {
namespace {

std::optional<SummaryKind> KernelFor(const Summary& summary) {
  if (summary.name == "sketch") return SummaryKind::kSketch;
  if (summary.name == "cuboid-mean") return SummaryKind::kCuboidMean;
  if (summary.name == "mean") return SummaryKind::kMean;
  if (summary.name == "min-max") return SummaryKind::kMinMax;
  if (summary.name == "representative") return SummaryKind::kRepresentative;
  return std::nullopt;
}

// An operation that changes `rows` in place.
RowOp InPlace(RowOp::Kind kind, const Rows& rows, const Rows& other = {}) {
  return {.kind = kind,
          .size = static_cast<int>(rows.size()),
          .width = rows.width,
          .period = static_cast<int>(other.size()),
          .other = other.data,
          .output = rows.data};
}

class CudaBackend final : public Backend {
 public:
  CudaBackend(std::string description, int processors,
              std::shared_ptr<Stream> stream, std::shared_ptr<BlockMover> mover)
      : description_(std::move(description)),
        stream_(std::move(stream)),
        mover_(std::move(mover)),
        prefill_(*stream_, processors),
        decode_(NewPagedDecode(*stream_, processors)) {}

  std::string Describe() const override { return description_; }

  void Copy(const void* from, size_t bytes, void* to) override {
    stream_->Copy(from, bytes, to);
  }

  absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) override {
    return multiplier_.Load(tensor);
  }

  int64_t MatrixBytes(const Tensor& tensor) const override {
    return DeviceBytes(tensor);
  }

  void MatMul(const Rows& input, int decode_rows,
              std::span<const Product> products) override {
    multiplier_.Multiply(input, decode_rows, products);
  }

  void GroupedMatMul(std::span<const MatMulGroup> groups) override {
    for (const MatMulGroup& group : groups)
      MatMul(group.input, group.decode_rows, group.products);
  }

  void RmsNorm(const Rows& input, const float* weight, float epsilon,
               const Rows& output) override {
    fuser_.Add({.kind = RowOp::Kind::kNorm,
                .size = static_cast<int>(input.size()),
                .width = input.width,
                .constant = epsilon,
                .input = input.data,
                .other = weight,
                .output = output.data});
  }

  void Add(const Rows& addend, const Rows& sum) override {
    fuser_.Add(InPlace(RowOp::Kind::kAdd, sum, addend));
  }

  void Scale(const Rows& rows, float factor) override {
    RowOp op = InPlace(RowOp::Kind::kScale, rows);
    op.constant = factor;
    fuser_.Add(op);
  }

  void Gate(const Rows& gate, const Rows& up, bool gelu) override {
    fuser_.Add(InPlace(gelu ? RowOp::Kind::kGeluGate : RowOp::Kind::kSiluGate,
                       gate, up));
  }

  void SigmoidGate(const Rows& gate, const Rows& values) override {
    fuser_.Add(InPlace(RowOp::Kind::kSigmoidGate, values, gate));
  }

  void ClampedGate(const Rows& gate, const Rows& up, float alpha,
                   float limit) override {
    RowOp op = InPlace(RowOp::Kind::kClampedGate, gate, up);
    op.constant = alpha;
    op.limit = limit;
    fuser_.Add(op);
  }

  void Rope(const Rows& heads, const Rows& cos_sin, bool interleaved) override {
    Rotate(interleaved ? RowOp::Kind::kInterleavedRope : RowOp::Kind::kRope,
           heads, cos_sin.width / 2, cos_sin);
  }

  void PartialRope(const Rows& heads, int head_size,
                   const Rows& cos_sin) override {
    Rotate(RowOp::Kind::kRope, heads, head_size, cos_sin);
  }

  void GatherRows(const Rows& input, std::span<const int32_t> indices,
                  const Rows& output) override {
    stream_->Run(MixRowsArgs{.input = input.data,
                             .indices = stream_->Stage(indices),
                             .output = output.data,
                             .terms = 1,
                             .rows = output.count,
                             .width = output.width},
                 "gathering rows");
  }

  void CombineRows(const Rows& input, std::span<const int32_t> indices,
                   std::span<const float> weights,
                   const Rows& output) override {
    stream_->Run(
        MixRowsArgs{.input = input.data,
                    .indices = stream_->Stage(indices),
                    .weights = stream_->Stage(weights),
                    .output = output.data,
                    .terms = static_cast<int>(indices.size()) / output.count,
                    .rows = output.count,
                    .width = output.width},
        "combining rows");
  }

  void GatedDeltaRule(const DeltaNetLayer& layer,
                      std::span<const DeltaNetSequence> sequences) override {
    static_assert(kStateChannels == DeltaNetShape::kPageChannels);
    const DeltaNetShape& shape = layer.shape;
    if (shape.key_size > kMaxDeltaKeySize)
      stream_->Fail(absl::InternalError(
          "the model's recurrent keys are too large for CUDA"));
    std::vector<DeltaJob> jobs;
    for (const DeltaNetSequence& one : sequences)
      jobs.push_back(
          {stream_->Stage(one.pages), one.first_row, one.tokens, one.starts});
    const DeltaJob* const staged = stream_->Stage(jobs);
    const int count = std::ssize(jobs);
    stream_->Run(ConvolveArgs{staged, layer.conv_taps, layer.inputs.data,
                              layer.scratch.data, count, shape.channels(),
                              shape.conv_size, shape.first_conv_page(),
                              shape.conv_page_channels()},
                 "convolving");
    stream_->Run(
        RecurArgs{staged, layer.scratch.data, layer.alphas.data,
                  layer.betas.data, layer.decay_rates, layer.decay_biases,
                  layer.outputs.data, count, shape.key_heads, shape.value_heads,
                  shape.key_size, shape.value_size, kDeltaNetEpsilon,
                  shape.tiled_heads},
        "updating recurrent state");
  }

  void Hadamard(const Rows& rows) override {
    fuser_.Add(InPlace(RowOp::Kind::kHadamard, rows));
  }

  void AppendKv(const BlockLayout& layout,
                std::span<const KvAppend> appends) override {
    // Sealing reads the rows that the open block held, so new ones for an open
    // block that follows must wait.
    std::vector<NewRows> now, later;
    for (const KvAppend& append : appends) CutIntoBlocks(append, now, later);
    fuser_.Add(layout, now);
    fuser_.Add(layout, later);
  }

  void Summarize(const BlockLayout& layout,
                 std::span<const SummaryBuild> builds) override {
    std::vector<NewSummary> apart;
    for (const SummaryBuild& build : builds) {
      const std::optional<SummaryKind> kind = KernelFor(*build.kind);
      if (!kind) {
        SummarizeOnHost(layout, build);
        continue;
      }
      const NewSummary summary = {
          build.block, reinterpret_cast<Half*>(build.summary), *kind};
      if (!fuser_.TryToAdd(summary)) apart.push_back(summary);
    }
    if (apart.empty()) return;
    stream_->Run(SummarizeArgs{summaries_.Fill(apart),
                               static_cast<int>(apart.size()), layout},
                 "building summaries");
  }

  void Prefill(const AttentionShape& shape,
               std::span<const PrefillHead> heads) override {
    prefill_.Attend(shape, heads);
  }

  void PlanPrefill(const AttentionShape& shape,
                   std::span<const PrefillRun> runs) override {
    planner_.Plan(shape, runs);
  }

  absl::StatusOr<std::unique_ptr<Experts>> LoadExperts(
      const ExpertLayer& layer) override {
    return NewExperts(*this, *stream_, multiplier_, layer);
  }

  absl::Status DownloadTopK(const Rows& rows, int k,
                            std::span<float> host) override {
    // With more, picking them would take longer than sending all.
    constexpr int kMostPicked = 80;
    if (k > kMostPicked || rows.count == 0) return Download(rows.data, host);
    const int64_t in_row = DivideUp(rows.width, LargestArgs::kRun) * k;
    std::vector<Pick> picks(rows.count * in_row);
    Pick* const device = picks_.Reserve(picks.size());
    stream_->Run(LargestArgs{rows.data, device, rows.count, rows.width, k},
                 "picking candidates");
    PSA_RETURN_IF_ERROR(
        stream_->Download(device, picks.size() * sizeof(Pick), picks.data()));
    std::ranges::fill(host, -std::numeric_limits<float>::infinity());
    for (size_t i = 0; i < picks.size(); ++i) {
      if (picks[i].index >= 0)
        host[i / in_row * rows.width + picks[i].index] = picks[i].value;
    }
    return absl::OkStatus();
  }

  KvAccess kv_access() override {
    return DeviceKv{decode_.get(), mover_.get()};
  }

 private:
  absl::StatusOr<DeviceArray<void>> AllocateBytes(int64_t bytes) override {
    PSA_ASSIGN_OR_RETURN(void* memory, stream_->Allocate(bytes));
    return DeviceArray<void>(
        memory, [stream = stream_](void* data) { stream->Free(data); });
  }

  void UploadBytes(const void* host, size_t bytes, void* device) override {
    stream_->Upload(host, bytes, device);
  }

  absl::Status DownloadBytes(const void* device, size_t bytes,
                             void* host) override {
    return stream_->Download(device, bytes, host);
  }

  void Rotate(RowOp::Kind kind, const Rows& heads, int head_size,
              const Rows& cos_sin) {
    RowOp op = InPlace(kind, heads, cos_sin);
    op.period = head_size;
    op.rotated = cos_sin.width / 2;
    fuser_.Add(op);
  }

  static void CutIntoBlocks(const KvAppend& append, std::vector<NewRows>& now,
                            std::vector<NewRows>& later) {
    const int end = append.open_rows + append.tokens;
    for (int start = 0; start < end; start += kBlockTokens) {
      const int first = std::max(start, append.open_rows);
      const int end_row = std::min(end - start, kBlockTokens);
      const bool filled = end_row == kBlockTokens;
      const int64_t at = int64_t{first - append.open_rows} * append.stride;
      (filled || start == 0 ? now : later)
          .push_back(
              {append.keys + at, append.values + at, append.stride,
               first - start, end_row, append.open,
               filled ? append.sealed[start / kBlockTokens] : SealedBlock()});
    }
  }

  // Slow, but a new summary works on a GPU before anyone writes its kernel.
  void SummarizeOnHost(const BlockLayout& layout, const SummaryBuild& build) {
    std::vector<std::byte> block(layout.bytes()), sketch(layout.sketch_bytes());
    if (!stream_->Download(build.block.keys, block.size(), block.data()).ok() ||
        (layout.stores_sketch() &&
         !stream_->Download(build.block.sketch, sketch.size(), sketch.data())
              .ok()))
      return;
    std::vector<std::byte> summary(build.kind->bytes(layout.head_size));
    build.kind->Write(layout.View(block.data(), sketch.data()),
                      layout.head_size, summary.data());
    stream_->Upload(summary.data(), summary.size(), build.summary);
  }

  const std::string description_;
  const std::shared_ptr<Stream> stream_;
  const std::shared_ptr<BlockMover> mover_;
  Fuser fuser_{*stream_};
  Multiplier multiplier_{stream_, fuser_};
  PrefillAttention prefill_;
  DevicePrefillPlanner planner_{*stream_};
  const std::unique_ptr<PagedDecode> decode_;
  Scratch<NewSummary> summaries_{*stream_};
  Scratch<Pick> picks_{*stream_};
};

}  // namespace

absl::StatusOr<std::unique_ptr<Backend>> NewCudaBackend(
    int gpu, int processors, std::string description) {
  PSA_ASSIGN_OR_RETURN(const auto stream, Stream::Create(gpu, {}));
  PSA_ASSIGN_OR_RETURN(auto mover, NewBlockMover(gpu, stream));
  auto backend = std::make_unique<CudaBackend>(
      std::move(description), processors, stream, std::move(mover));
  PSA_RETURN_IF_ERROR(stream->status());
  return backend;
}

}  // namespace psa::kernels::cuda
