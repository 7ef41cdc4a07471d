#include "kernels/cpu/cpu_backend.h"

#include <algorithm>
#include <random>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/log.h"
#include "base/mapping.h"
#include "base/status_macros.h"
#include "kernels/cpu/decode/decode_attention.h"
#include "kernels/cpu/decode/score_summaries.h"
#include "kernels/cpu/delta_rule.h"
#include "kernels/cpu/elementwise.h"
#include "kernels/cpu/line_vector.h"
#include "kernels/cpu/matmul/gemm.h"
#include "kernels/cpu/matmul/gemv.h"
#include "kernels/cpu/prefill/attention.h"
#include "kernels/cpu/task_groups.h"
#include "kernels/host/host_backend.h"
#include "kernels/trial.h"

namespace psa::kernels {
namespace {

// Hands out zeroed memory that lives as long as the arena. Matrices lie end to
// end in the order that they are used, on huge pages.
class WeightArena {
 public:
  absl::StatusOr<std::byte*> Allocate(int64_t bytes) {
    constexpr int64_t kLeastMapping = int64_t{256} << 20;
    bytes = DivideUp(bytes, 64) * 64;
    if (mappings_.empty() || used_ + bytes > mappings_.back().size()) {
      PSA_ASSIGN_OR_RETURN(Mapping mapping,
                           Mapping::Private(std::max(bytes, kLeastMapping)));
      mappings_.push_back(std::move(mapping));
      used_ = 0;
    }
    return mappings_.back().data() + std::exchange(used_, used_ + bytes);
  }

 private:
  std::vector<Mapping> mappings_;
  int64_t used_ = 0;
};

class CpuBackend : public HostBackend {
 public:
  CpuBackend(int threads, bool dot_product)
      : HostBackend(threads),
        dot_product_(dot_product),
        scratch_(threads),
        decode_attention_(cpu::NewDecodeAttention(team(), dot_product)) {
    for (Scratch& scratch : scratch_)
      scratch.tiles.Reserve(cpu::PrefillScratchFloats());
  }

  std::string Describe() const override {
    return absl::StrCat(
        "cpu (", cpu::InstructionSet(),
        dot_product_ ? absl::StrCat(" with ", cpu::DotProductInstruction())
                     : "",
        ", ", threads(), threads() == 1 ? " thread)" : " threads)");
  }

  absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) override {
    auto matrix =
        std::make_unique<cpu::PackedMatrix>(tensor, cpu::VectorLanes());
    matrix->dot_product = dot_product_;
    PSA_ASSIGN_OR_RETURN(matrix->data, weights_.Allocate(matrix->bytes()));
    team().For(matrix->panels, 1, [&](int begin, int end, int) {
      for (int panel = begin; panel < end; ++panel)
        cpu::PackPanel(tensor, panel, *matrix);
    });
    return matrix;
  }

  int64_t MatrixBytes(const Tensor& tensor) const override {
    return cpu::PackedMatrix(tensor, cpu::VectorLanes()).bytes();
  }

  void MatMul(const Rows& input, int decode_rows,
              std::span<const Product> products) override {
    GroupedMatMul({{MatMulGroup{input, decode_rows, products}}});
  }

  void GroupedMatMul(std::span<const MatMulGroup> groups) override {
    RoundInputs(groups);
    tasks_.Clear();
    products_.clear();
    for (size_t group = 0; group < groups.size(); ++group) {
      for (const Product& product : groups[group].products) {
        tasks_.Add(cpu::PackedMatrix::Of(product).panels);
        products_.emplace_back(&product, group);
      }
    }
    team().For(tasks_.total(), 1, [&](int begin, int end, int) {
      tasks_.Split(begin, end, [&](int index, int first, int last) {
        const auto [product, group] = products_[index];
        const cpu::PackedMatrix& matrix = cpu::PackedMatrix::Of(*product);
        const cpu::RoundedInput& rounded = rounded_[group];
        cpu::Gemv(matrix, first, last, groups[group].input, rounded,
                  product->output);
        if (rounded.prefill.count > 0 && matrix.takes_bytes())
          cpu::Gemm(matrix, first, last, rounded.prefill, product->output);
      });
    });
  }

  void RmsNorm(const Rows& input, const float* weight, float epsilon,
               const Rows& output) override {
    ForEachRow(input, [&](int row) {
      cpu::RmsNorm(input.row(row), weight, epsilon, input.width,
                   output.row(row));
    });
  }

  void Add(const Rows& addend, const Rows& sum) override {
    ForEachRow(sum, [&](int row) {
      cpu::Add(addend.row(row % addend.count), sum.width, sum.row(row));
    });
  }

  void Gate(const Rows& gate, const Rows& up, bool gelu) override {
    ForEachRow(gate, [&](int row) {
      cpu::Gate(up.row(row), gate.width, gelu, gate.row(row));
    });
  }

  void Rope(const Rows& heads, const Rows& cos_sin, bool interleaved) override {
    ForEachRow(heads, [&](int row) {
      cpu::Rope(cos_sin.row(row), cos_sin.width / 2, interleaved, heads.width,
                heads.row(row));
    });
  }

  void PlanPrefill(const AttentionShape& shape,
                   std::span<const PrefillRun> runs) override {
    team().For(runs.size(), 1, [&](int begin, int end, int thread) {
      Scratch& scratch = scratch_[thread];
      const auto score = [&](const AttentionShape& probes,
                             const DecodeHead& head) {
        scratch.scores.Reset(probes, head);
        cpu::ScoreSummaries(probes, head, 0, head.blocks, dot_product_,
                            scratch.scores);
        return std::span<const float>(scratch.scores.blocks);
      };
      for (const PrefillRun& run : runs.subspan(begin, end - begin))
        scratch.planner.Plan(shape, run, score);
    });
  }

  void Prefill(const AttentionShape& shape,
               std::span<const PrefillHead> heads) override {
    tasks_.Clear();
    for (const PrefillHead& head : heads)
      tasks_.Add(cpu::CountPrefillTiles(shape, head));
    team().For(tasks_.total(), 1, [&](int begin, int end, int thread) {
      tasks_.Split(begin, end, [&](int head, int first, int last) {
        cpu::PrefillTiles(shape, heads[head], first, last, dot_product_,
                          scratch_[thread].tiles.data());
      });
    });
  }

  KvAccess kv_access() override { return decode_attention_.get(); }

  void GatedDeltaRule(const DeltaNetLayer& layer,
                      std::span<const DeltaNetSequence> sequences) override {
    // Runs `part` for each sequence and each index below count(sequence).
    const auto run = [&](auto part, auto count) {
      tasks_.Clear();
      for (const DeltaNetSequence& sequence : sequences)
        tasks_.Add(count(sequence));
      team().For(tasks_.total(), 1, [&](int begin, int end, int) {
        tasks_.Split(begin, end, [&](int sequence, int first, int last) {
          for (int i = first; i < last; ++i)
            part(layer, sequences[sequence], i);
        });
      });
    };
    run(cpu::ConvolvePage, [&](auto&) { return layer.shape.conv_pages(); });
    run(cpu::PrepareToken, [](auto& sequence) { return sequence.tokens; });
    run(cpu::ScanHead, [&](auto&) { return layer.shape.value_heads; });
  }

 private:
  struct alignas(64) Scratch {
    PrefillPlanner planner;
    cpu::SummaryScores scores;
    cpu::LineVector<float> tiles;
  };

  void RoundInputs(std::span<const MatMulGroup> groups) {
    rounded_.resize(groups.size());
    tasks_.Clear();
    int64_t bytes = 0;
    for (size_t i = 0; i < groups.size(); ++i) {
      const auto& [input, decode_rows, products] = groups[i];
      bytes += rounded_[i].Reset(input, decode_rows, products);
      tasks_.Add(input.count);
    }
    rounded_memory_.Reserve(bytes);
    std::byte* next = rounded_memory_.data();
    for (cpu::RoundedInput& rounded : rounded_) rounded.Place(next);
    ForEachRow({nullptr, tasks_.total(), groups[0].input.width}, [&](int task) {
      tasks_.Split(task, task + 1, [&](int group, int row, int) {
        rounded_[group].Round(groups[group].input, row);
      });
    });
  }

  const bool dot_product_;
  WeightArena weights_;
  // One for each group of a MatMul.
  std::vector<cpu::RoundedInput> rounded_;
  cpu::LineVector<std::byte> rounded_memory_;
  // Each with the index of its group.
  std::vector<std::pair<const Product*, int>> products_;
  // One for each thread.
  std::vector<Scratch> scratch_;
  cpu::TaskGroups tasks_;
  std::unique_ptr<DecodeAttention> decode_attention_;
};

bool ProductsAgree() {
  constexpr int kRows = 9, kWidth = 256, kOutputs = 32;
  std::minstd_rand random(1);
  std::vector<float> inputs(kRows * kWidth);
  for (float& value : inputs) value = random() % 2001 / 1000.0f - 1;
  const Rows input = {inputs.data(), kRows, kWidth};
  for (const TensorType type : {TensorType::kQ4_K, TensorType::kQ6_K}) {
    std::vector<std::byte> weights(Tensor{type, kOutputs, kWidth}.bytes());
    // Without this bit, every half is finite.
    for (std::byte& byte : weights)
      byte = static_cast<std::byte>(random() & ~0x40);
    const Tensor tensor = {type, kOutputs, kWidth, weights.data()};
    cpu::PackedMatrix matrix(tensor, cpu::VectorLanes());
    std::vector<std::byte> packed(matrix.bytes());
    matrix.data = packed.data();
    for (int panel = 0; panel < matrix.panels; ++panel)
      cpu::PackPanel(tensor, panel, matrix);
    const auto multiply = [&](bool dot_product) {
      std::vector<float> outputs(kRows * kOutputs);
      matrix.dot_product = dot_product;
      CpuBackend(/*threads=*/1, dot_product)
          .MatMul(input, /*decode_rows=*/2,
                  {{Product{&matrix, {outputs.data(), kRows, kOutputs}}}});
      return outputs;
    };
    if (multiply(true) != multiply(false)) return false;
  }
  return true;
}

bool PrefillAgrees() {
  const AttentionShape shape = {{KvType::kQ8, 32}, 1, 0.2};
  TrialInputs inputs;
  const TrialTokens tokens = inputs.Tokens(32, 3 * kBlockTokens);
  const std::vector<float> queries = inputs.Queries(shape, kBlockTokens);
  const auto attend = [&](bool dot_product) {
    CpuBackend backend(/*threads=*/1, dot_product);
    Trial trial(backend);
    return TrialHead(trial, shape, tokens, *FindSummary("sketch"))
        .Prefill(queries, 0, TrialHead::kAll, {},
                 {.may_round = true, .mask = {1, 1, 1}, .near_blocks = 0});
  };
  return attend(true) == attend(false);
}

// The sums are integers either way, so no bit may differ. This guards against
// a virtual machine that claims the instruction and gets it wrong.
bool DotProductAgrees() { return ProductsAgree() && PrefillAgrees(); }

}  // namespace

std::unique_ptr<Backend> NewCpuBackend(int threads, bool allow_dot_product) {
  const char* const name =
      allow_dot_product ? cpu::DotProductInstruction() : nullptr;
  const bool agrees = name != nullptr && DotProductAgrees();
  if (name != nullptr && !agrees)
    Log(LogLevel::kWarning,
        absl::StrCat("this processor's ", name,
                     " gives wrong results, and is not used"));
  return std::make_unique<CpuBackend>(threads, agrees);
}

}  // namespace psa::kernels
