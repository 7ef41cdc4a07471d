#include "worker/engine/self_check.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/status_macros.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/trial.h"

namespace psa::worker {
namespace {

// The tolerances lie well above rounding, and well below what a fault gives.
class SelfCheck {
 public:
  explicit SelfCheck(kernels::Backend& backend) : device_(backend) {}

  absl::StatusOr<std::vector<Comparison>> Run() && {
    CheckProducts();
    CheckElementWise();
    CheckAttention({{kernels::KvType::kF16, 128}, 4, 0.09f}, "sketch");
    CheckAttention({{kernels::KvType::kQ8, 64}, 3, 0.125f}, "cuboid-mean");
    CheckAttention({{kernels::KvType::kQ8, 256}, 2, 0.06f}, "sketch");
    CheckAttention({{kernels::KvType::kF16, 512}, 1, 0.04f}, "mean");
    CheckAttention({{kernels::KvType::kK6V4, 128}, 4, 0.09f}, "sketch");
    CheckSummaries();
    CheckLongAttention();
    CheckProgressivePrefill();
    constexpr kernels::DeltaNetShape kRecurrent = {1, 1, 32, 32, 4};
    Note("recurrent layers",
         kernels::RelativeError(device_.RunDeltaRule(kRecurrent, 40),
                                cpu_.RunDeltaRule(kRecurrent, 40)),
         1e-3);
    PSA_RETURN_IF_ERROR(CheckExperts());
    const kernels::KvAccess access = device_.backend().kv_access();
    if (const auto* device = std::get_if<kernels::DeviceKv>(&access)) {
      CheckCounts(*device->decode);
      PSA_RETURN_IF_ERROR(CheckMoves(*device->mover));
    }
    PSA_RETURN_IF_ERROR(device_.status());
    PSA_RETURN_IF_ERROR(cpu_.status());
    return std::move(comparisons_);
  }

 private:
  void Note(const std::string& what, double error, double tolerance) {
    auto found = std::ranges::find(comparisons_, what, &Comparison::what);
    if (found == comparisons_.end())
      found = comparisons_.insert(found, {what, 0, tolerance});
    found->error = std::max(found->error, error);
  }

  void CheckProducts() {
    // With enough rows of prompt to take the path that long prompts take.
    constexpr int kOutputs = 20, kColumns = 256, kRows = 38, kDecodeRows = 5;
    for (const TensorTypeInfo& type : kTensorTypes) {
      const std::vector<std::byte> weights =
          inputs_.Weights(type, kOutputs * kColumns);
      const Tensor tensor = {type.type, kOutputs, kColumns, weights.data()};
      const std::vector<float> input = inputs_.Normal(kRows * kColumns);
      const std::vector<float> got =
          device_.Multiply(tensor, input, kDecodeRows);
      const std::vector<float> expected = cpu_.Multiply(tensor, input, kRows);
      if (got.empty() || expected.empty()) return;
      const auto decoded = [](std::span<const float> all) {
        return all.first(kDecodeRows * kOutputs);
      };
      Note("decode products",
           kernels::RelativeError(decoded(got), decoded(expected)), 1e-3);
      Note("prefill products", kernels::RelativeError(got, expected), 2e-2);
    }
  }

  void CheckElementWise() {
    constexpr int kRows = 3, kWidth = 384;
    const std::vector<float> values = inputs_.Normal(kRows * kWidth);
    std::vector<float> other = inputs_.Normal(kRows * kWidth);
    // PartialRope relies on each pair's cosines and sines matching.
    for (int at = 0; at < kRows * 64; at += 32) {
      for (int i = at; i < at + 16; ++i)
        other[i + 16] = at % 64 == 0 ? other[i] : -other[i];
    }
    for (const bool variant : {false, true}) {
      const auto all = [variant](kernels::Backend& backend,
                                 const kernels::Rows& x, float* y) {
        backend.RmsNorm(x, y, 1e-5f, x);
        backend.Rope(x, {y, kRows, 2 * 64}, variant);
        backend.Gate(x, {y, kRows, kWidth}, variant);
        backend.Add({y, variant ? 1 : kRows, kWidth}, x);
        backend.PartialRope(x, 128, {y, kRows, 2 * 32});
        backend.SigmoidGate({y, kRows, kWidth}, x);
        backend.ClampedGate(x, {y, kRows, kWidth}, 1.7f, 2);
        backend.Scale(x, 3);
        backend.Hadamard(x);
      };
      Note("norms, RoPE and gates",
           kernels::RelativeError(device_.Apply(values, kWidth, other, all),
                                  cpu_.Apply(values, kWidth, other, all)),
           1e-4);
    }
    const auto mix = [](kernels::Backend& backend, const kernels::Rows& x,
                        float* y) {
      const kernels::Rows gathered = {y, kRows, kWidth};
      backend.GatherRows(x, {{2, 0, 2}}, gathered);
      backend.CombineRows(gathered, {{0, 1, 1, 2, 1, 1}},
                          {{0.5, 2, -1, 3, 1, 1}}, x);
    };
    Note("experts",
         kernels::RelativeError(device_.Apply(values, kWidth, other, mix),
                                cpu_.Apply(values, kWidth, other, mix)),
         1e-3);
  }

  // Each kind of summary has its own code, to build it and to score it.
  void CheckSummaries() {
    const kernels::AttentionShape shape = {{kernels::KvType::kQ8, 32}, 1, 0.1f};
    const kernels::TrialTokens tokens =
        inputs_.Tokens(32, 6 * kernels::kBlockTokens);
    const std::vector<float> queries = inputs_.Queries(shape);
    for (const auto& name : kernels::SummaryNames()) {
      const kernels::Summary* const summary = kernels::FindSummary(name);
      const auto decode = [&](kernels::Trial& trial) {
        return kernels::TrialHead(trial, shape, tokens, *summary)
            .Decode(queries, {.summary = summary, .max_blocks = 4})
            .outputs;
      };
      Note("summaries", kernels::RelativeError(decode(device_), decode(cpu_)),
           2e-3);
    }
  }

  void CheckCounts(kernels::PagedDecode& decode) {
    const std::vector<uint32_t> counts = {3, 0, 7};
    const auto memory = device_.Put<uint32_t>(counts);
    if (!device_.status().ok()) return;
    const std::span<const uint32_t> taken = decode.TakeReads(memory.get(), 3);
    const bool cleared =
        device_.Get(memory.get(), 3) == std::vector<uint32_t>(3);
    Note("counts of reads",
         cleared && std::ranges::equal(taken, counts) ? 0 : 1, 0);
    decode.Reset();
  }

  void CheckAttention(const kernels::AttentionShape& shape,
                      const char* summary_name) {
    const kernels::Summary* const summary = kernels::FindSummary(summary_name);
    const kernels::TrialTokens tokens =
        inputs_.Tokens(shape.layout.head_size, 14 * kernels::kBlockTokens + 9);
    const kernels::TrialHead got(device_, shape, tokens, *summary);
    const kernels::TrialHead expected(cpu_, shape, tokens, *summary);

    const std::vector<float> prompt = inputs_.Queries(shape, 10);
    Note("prefill attention",
         kernels::RelativeError(
             got.Prefill(prompt, 100, kernels::kPrefillSpanBlocks),
             expected.Prefill(prompt, 100)),
         1e-2);

    const std::vector<float> queries = inputs_.Queries(shape);
    // The CPU multiplies six-bit keys by queries of 8 bits.
    const bool rounds = shape.layout.stores_sketch();
    Note(rounds ? "six-bit attention" : "dense attention",
         kernels::RelativeError(got.Decode(queries, {}).outputs,
                                expected.Decode(queries, {}).outputs),
         rounds ? 1e-2 : 2e-3);
    // The CPU rounds a sketch's scores more, and so may stop a little sooner or
    // later. By then both have nearly all of the mass.
    const kernels::TrialHead::Answer a =
        got.Decode(queries, {summary, 0.9}, kernels::kMicrobatchBlocks);
    const kernels::TrialHead::Answer b =
        expected.Decode(queries, {summary, 0.9});
    Note("progressive attention", kernels::RelativeError(a.outputs, b.outputs),
         0.1);
    // This share depends on every block's score, and on no close call.
    const kernels::ReadRule leaders = {.summary = summary, .max_blocks = 2};
    const double shares = got.Decode(queries, leaders).estimated_share /
                          expected.Decode(queries, leaders).estimated_share;
    Note("estimated mass", std::isnan(shares) ? INFINITY : std::abs(shares - 1),
         0.1);
  }

  // A head so long that several thread blocks race to its stop.
  void CheckLongAttention() {
    const kernels::AttentionShape shape = {
        {kernels::KvType::kQ8, 32}, 1, 0.18f};
    const kernels::Summary* const sketch = kernels::FindSummary("sketch");
    const kernels::TrialHead head(
        device_, shape, inputs_.Tokens(32, 128 * kernels::kBlockTokens),
        *sketch);
    const std::vector<float> queries = inputs_.Queries(shape);
    Note("repeated attention",
         kernels::RelativeError(head.Decode(queries, {sketch, 0.99}).outputs,
                                head.Decode(queries, {sketch, 0.99}).outputs),
         0);
  }

  // A close call may go either way, so both attend under the device's plan.
  void CheckProgressivePrefill() {
    const kernels::AttentionShape shape = {
        {kernels::KvType::kQ8, 64}, 2, 0.125f};
    const kernels::TrialTokens tokens =
        inputs_.Tokens(64, 12 * kernels::kBlockTokens);
    const kernels::Summary& sketch = *kernels::FindSummary("sketch");
    const kernels::TrialHead got(device_, shape, tokens, sketch),
        expected(cpu_, shape, tokens, sketch);
    const std::vector<float> prompt =
        inputs_.Queries(shape, kernels::kBlockTokens);
    const std::vector<float> sinks = inputs_.Normal(shape.group);
    const std::vector<uint8_t> mask = got.Plan(prompt, 0.8, sinks);
    const double reads =
        std::ranges::count(expected.Plan(prompt, 0.8, sinks), 1);
    Note("prefill plans", std::abs(std::ranges::count(mask, 1) / reads - 1),
         0.2);
    if (!comparisons_.back().passed()) return;
    const auto attend = [&](const kernels::TrialHead& head) {
      return head.Prefill(prompt, 0, kernels::TrialHead::kAll, sinks,
                          {.mask = mask});
    };
    Note("prefill attention",
         kernels::RelativeError(attend(got), attend(expected)), 1e-2);
  }

  // A token takes the second of two experts, and then its largest output.
  absl::Status CheckExperts() {
    constexpr int kWidth = 32;
    kernels::Backend& backend = device_.backend();
    const TensorTypeInfo type = InfoOf(TensorType::kQ8_0);
    const std::vector<std::byte> weights[] = {
        inputs_.Weights(type, kWidth * kWidth),
        inputs_.Weights(type, kWidth * kWidth)};
    const auto tensor = [&](int i) {
      return Tensor{type.type, kWidth, kWidth, weights[i].data()};
    };
    PSA_ASSIGN_OR_RETURN(const auto first, backend.LoadMatrix(tensor(0)));
    PSA_ASSIGN_OR_RETURN(const auto second, backend.LoadMatrix(tensor(1)));
    kernels::ExpertLayer layer = {.used = 1};
    layer.gate = layer.up = layer.down = {{first.get()}, {second.get()}};
    PSA_ASSIGN_OR_RETURN(const auto experts, backend.LoadExperts(layer));
    const std::vector<float> input = inputs_.Normal(kWidth);
    const kernels::DeviceFloats hidden = device_.Put(input),
                                logits = device_.Put({{0, 1}}),
                                scratch = device_.Blank(3 * kWidth);
    PSA_RETURN_IF_ERROR(device_.status());
    const kernels::Rows spare = {scratch.get(), 3, kWidth};
    const kernels::ExpertRows rows = {.hidden = {hidden.get(), 1, kWidth},
                                      .logits = {logits.get(), 1, 2},
                                      .visits = spare.Slice(0, 1),
                                      .gates = spare.Slice(1, 1),
                                      .ups = spare.Slice(2, 1),
                                      .decode_rows = 1};
    PSA_RETURN_IF_ERROR(experts->ProjectUp(rows));
    experts->ProjectDown(rows);
    const std::vector<float> got = device_.Get(hidden.get(), kWidth);
    const std::vector<float> gates = cpu_.Multiply(tensor(1), input, 1);
    Note("experts",
         kernels::RelativeError(got, cpu_.Multiply(tensor(1), gates, 1)), 1e-3);
    std::vector<float> top(kWidth);
    PSA_RETURN_IF_ERROR(backend.DownloadTopK(rows.hidden, 1, top));
    PSA_RETURN_IF_ERROR(device_.status());
    const auto best = std::ranges::max_element(got);
    Note("picking tokens", top[best - got.begin()] == *best ? 0 : 1, 0);
    return absl::OkStatus();
  }

  // Loads two blocks crosswise, and flushes them back.
  absl::Status CheckMoves(kernels::BlockMover& mover) {
    constexpr int kFloats = 256, kBytes = kFloats * sizeof(float);
    struct alignas(4096) {
      float sent[2 * kFloats];
      float returned[2 * kFloats];
    } host = {};
    std::vector<float> values = inputs_.Normal(2 * kFloats);
    std::ranges::copy(values, host.sent);
    const kernels::DeviceFloats memory = device_.Blank(2 * kFloats);
    PSA_RETURN_IF_ERROR(device_.status());
    const std::span<std::byte> bytes =
        std::as_writable_bytes(std::span(&host, 1));
    PSA_ASSIGN_OR_RETURN(const std::shared_ptr<void> pin, mover.Pin(bytes));

    auto* const there = reinterpret_cast<std::byte*>(memory.get());
    mover.Start(kernels::BlockMover::Direction::kToDevice,
                {{{&bytes[0], there + kBytes}, {&bytes[kBytes], there}}},
                kBytes);
    PSA_RETURN_IF_ERROR(
        mover.Finished(kernels::BlockMover::Direction::kToDevice, true)
            .status());
    mover.Start(kernels::BlockMover::Direction::kToHost,
                {{kernels::BlockCopy{there, &bytes[2 * kBytes]}}}, 2 * kBytes);
    PSA_RETURN_IF_ERROR(
        mover.Finished(kernels::BlockMover::Direction::kToHost, true).status());
    std::ranges::rotate(values, values.begin() + kFloats);
    Note("block moves", kernels::LargestDifference(host.returned, values), 0);
    return absl::OkStatus();
  }

  const std::unique_ptr<kernels::Backend> cpu_backend_ =
      kernels::NewCpuBackend(/*threads=*/1);
  kernels::Trial cpu_{*cpu_backend_};
  kernels::Trial device_;
  kernels::TrialInputs inputs_;
  std::vector<Comparison> comparisons_;
};

}  // namespace

absl::StatusOr<std::vector<Comparison>> CompareWithCpu(
    kernels::Backend& backend) {
  return SelfCheck(backend).Run();
}

absl::Status Verdict(const std::vector<Comparison>& comparisons) {
  std::vector<std::string> failed;
  for (const Comparison& comparison : comparisons) {
    if (comparison.passed()) continue;
    failed.push_back(absl::StrCat(comparison.what, " (off by ",
                                  comparison.error, ", where ",
                                  comparison.tolerance, " is allowed)"));
  }
  if (failed.empty()) return absl::OkStatus();
  return absl::InternalError(absl::StrCat(
      "its results differ from the CPU's in ", absl::StrJoin(failed, ", ")));
}

}  // namespace psa::worker
