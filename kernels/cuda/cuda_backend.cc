#include "kernels/cuda/cuda_backend.h"

#include <algorithm>
#include <optional>
#include <vector>

#include "base/status_macros.h"
#include "kernels/cuda/decode_attention.h"
#include "kernels/cuda/device/blocks.h"
#include "kernels/cuda/device/elementwise.h"
#include "kernels/cuda/device/prefill.h"
#include "kernels/cuda/mover.h"
#include "kernels/cuda/multiplier.h"
#include "kernels/cuda/stream.h"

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

class CudaBackend : public Backend {
 public:
  CudaBackend(std::string description, std::shared_ptr<Stream> stream,
              std::shared_ptr<BlockMover> mover)
      : description_(std::move(description)),
        stream_(std::move(stream)),
        mover_(std::move(mover)) {}

  std::string Describe() const override { return description_; }

  absl::StatusOr<DeviceFloats> Allocate(int64_t floats) override {
    PSA_ASSIGN_OR_RETURN(void* memory,
                         stream_->Allocate(floats * sizeof(float)));
    return DeviceFloats(
        static_cast<float*>(memory),
        [stream = stream_](float* data) { stream->Free(data); });
  }

  void Upload(std::span<const float> host, float* device) override {
    stream_->Upload(host.data(), host.size_bytes(), device);
  }

  absl::Status Download(const float* device, std::span<float> host) override {
    return stream_->Download(device, host.size_bytes(), host.data());
  }

  void Copy(const void* from, size_t bytes, void* to) override {
    stream_->Copy(from, bytes, to);
  }

  absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) override {
    return multiplier_.Load(tensor);
  }

  void MatMul(const Rows& input, int precise_rows,
              std::span<const Product> products) override {
    multiplier_.Multiply(input, precise_rows, products);
  }

  void RmsNorm(const Rows& input, const float* weight, float epsilon,
               const Rows& output) override {
    stream_->Run(RmsNormArgs{input.data, weight, output.data, input.count,
                             input.width, epsilon},
                 "normalising");
  }

  void Add(const Rows& addend, const Rows& sum) override {
    stream_->Run(AddArgs{addend.data, sum.data, sum.count, sum.width,
                         addend.count == 1 ? 0 : addend.width},
                 "adding");
  }

  void Gate(const Rows& gate, const Rows& up, bool gelu) override {
    stream_->Run(GateArgs{gate.data, up.data, gate.count, gate.width, gelu},
                 "gating");
  }

  void Rope(const Rows& heads, const Rows& cos_sin, bool interleaved) override {
    stream_->Run(RopeArgs{heads.data, cos_sin.data, heads.count, heads.width,
                          cos_sin.width / 2, interleaved},
                 "rotating");
  }

  void AppendKv(const BlockLayout& layout,
                std::span<const KvAppend> appends) override {
    // Sealing reads the rows that the open block held, so it goes first.
    for (const bool sealing : {true, false}) {
      new_rows_.clear();
      for (const KvAppend& append : appends) CutIntoBlocks(append, sealing);
      stream_->Run(WriteRowsArgs{device_new_rows_.Fill(new_rows_),
                                 static_cast<int>(new_rows_.size()), layout},
                   "storing keys and values");
    }
  }

  void Summarize(const BlockLayout& layout,
                 std::span<const SummaryBuild> builds) override {
    summaries_.clear();
    for (const SummaryBuild& build : builds) {
      if (const std::optional<SummaryKind> kind = KernelFor(*build.kind)) {
        summaries_.push_back(
            {build.block, reinterpret_cast<Half*>(build.summary), *kind});
      } else {
        SummarizeOnHost(layout, build);
      }
    }
    stream_->Run(SummarizeArgs{device_summaries_.Fill(summaries_),
                               static_cast<int>(summaries_.size()), layout},
                 "building summaries");
  }

  void Prefill(const AttentionShape& shape,
               std::span<const PrefillHead> heads) override {
    jobs_.clear();
    views_.clear();
    int most_tokens = 0;
    for (const PrefillHead& head : heads) {
      jobs_.push_back(
          {.queries = head.queries,
           .outputs = head.outputs,
           .carry = head.carry,
           .stride = head.stride,
           .tokens = head.tokens,
           .length = head.length,
           .window = head.window,
           .first_view = static_cast<int>(views_.size()),
           .first_block = head.first_block,
           .end_block = head.first_block + static_cast<int>(head.blocks.size()),
           .resumes = head.resumes,
           .ends = head.ends()});
      views_.insert(views_.end(), head.blocks.begin(), head.blocks.end());
      most_tokens = std::max(most_tokens, head.tokens);
    }
    stream_->Run(
        PrefillArgs{device_jobs_.Fill(jobs_), device_views_.Fill(views_),
                    static_cast<int>(jobs_.size()), most_tokens,
                    shape.layout.head_size, shape.group, shape.scale},
        "attending to a prompt");
  }

  DecodeAttention& decode_attention() override { return *decode_attention_; }
  BlockMover* block_mover() override { return mover_.get(); }

 private:
  // Adds the blocks that `append` fills, or else the one that it leaves open.
  void CutIntoBlocks(const KvAppend& append, bool filled) {
    const int end = append.open_rows + append.tokens;
    for (int start = 0; start < end; start += kBlockTokens) {
      const int first = std::max(start, append.open_rows);
      const int end_row = std::min(end - start, kBlockTokens);
      if (filled != (end_row == kBlockTokens)) continue;
      const int64_t at = int64_t{first - append.open_rows} * append.stride;
      new_rows_.push_back(
          {append.keys + at, append.values + at, append.stride, first - start,
           end_row, append.open,
           filled ? append.sealed[start / kBlockTokens] : nullptr});
    }
  }

  // Slow, but a new summary works on a GPU before anyone writes its kernel.
  void SummarizeOnHost(const BlockLayout& layout, const SummaryBuild& build) {
    std::vector<std::byte> block(layout.bytes());
    if (!stream_->Download(build.block, block.size(), block.data()).ok())
      return;
    std::vector<float> keys(layout.elements());
    ReadKeys(layout.View(block.data()), layout.head_size, keys.data());
    const int bytes = build.kind->bytes(layout.head_size);
    std::vector<Half> summary(bytes / sizeof(Half));
    build.kind->build(keys.data(), layout.head_size, summary.data());
    stream_->Upload(summary.data(), bytes, build.summary);
  }

  const std::string description_;
  const std::shared_ptr<Stream> stream_;
  const std::shared_ptr<BlockMover> mover_;
  Multiplier multiplier_{stream_};
  const std::unique_ptr<DecodeAttention> decode_attention_ =
      NewDecodeAttention(*stream_);

  // Tables, as they are built here and as the device holds them.
  std::vector<NewRows> new_rows_;
  std::vector<NewSummary> summaries_;
  std::vector<PrefillJob> jobs_;
  std::vector<BlockView> views_;
  Scratch<NewRows> device_new_rows_{*stream_};
  Scratch<NewSummary> device_summaries_{*stream_};
  Scratch<PrefillJob> device_jobs_{*stream_};
  Scratch<BlockView> device_views_{*stream_};
};

}  // namespace

absl::StatusOr<std::unique_ptr<Backend>> NewCudaBackend(
    int gpu, std::string description) {
  PSA_ASSIGN_OR_RETURN(const auto stream,
                       Stream::Create(gpu, /*urgent=*/false));
  PSA_ASSIGN_OR_RETURN(auto mover, NewBlockMover(gpu, stream));
  auto backend = std::make_unique<CudaBackend>(std::move(description), stream,
                                               std::move(mover));
  PSA_RETURN_IF_ERROR(stream->status());
  return backend;
}

}  // namespace psa::kernels::cuda
