#include "kernels/reference/reference_backend.h"

#include <cmath>
#include <numbers>
#include <vector>

#include "kernels/host/host_backend.h"
#include "kernels/reference/attention.h"
#include "kernels/reference/delta_rule.h"
#include "kernels/weights/weight_codes.h"

namespace psa::kernels {
namespace {

struct PlainMatrix : Matrix {
  explicit PlainMatrix(const Tensor& original)
      : copy(original.data, original.data + original.bytes()),
        tensor{original.type, original.rows, original.columns, copy.data()} {}
  int64_t bytes() const override { return tensor.bytes(); }

  std::vector<std::byte> copy;
  Tensor tensor;
};

double Dot(const float* a, const float* b, int count) {
  double sum = 0;
  for (int i = 0; i < count; ++i) sum += double{a[i]} * b[i];
  return sum;
}

double Silu(double x) { return x / (1 + std::exp(-x)); }

double Gelu(double x) {
  const double inner =
      std::sqrt(2 / std::numbers::pi) * (x + 0.044715 * x * x * x);
  return x * (1 + std::tanh(inner)) / 2;
}

class ReferenceBackend : public HostBackend {
 public:
  ReferenceBackend() : HostBackend(1) {}

  std::string Describe() const override { return "reference"; }

  absl::StatusOr<std::unique_ptr<Matrix>> LoadMatrix(
      const Tensor& tensor) override {
    return std::make_unique<PlainMatrix>(tensor);
  }

  int64_t MatrixBytes(const Tensor& tensor) const override {
    return tensor.bytes();
  }

  void MatMul(const Rows& input, int /*decode_rows*/,
              std::span<const Product> products) override {
    std::vector<float> weights(input.width);
    for (const Product& product : products) {
      const Tensor& tensor =
          static_cast<const PlainMatrix*>(product.matrix)->tensor;
      for (int out = 0; out < tensor.rows; ++out) {
        DequantizeRow(tensor, out, weights);
        for (int row = 0; row < input.count; ++row) {
          product.output.row(row)[out] =
              Dot(input.row(row), weights.data(), input.width);
        }
      }
    }
  }

  void RmsNorm(const Rows& input, const float* weight, float epsilon,
               const Rows& output) override {
    for (int row = 0; row < input.count; ++row) {
      const float* x = input.row(row);
      const double rms =
          std::sqrt(Dot(x, x, input.width) / input.width + epsilon);
      for (int i = 0; i < input.width; ++i)
        output.row(row)[i] = x[i] / rms * weight[i];
    }
  }

  void Add(const Rows& addend, const Rows& sum) override {
    for (int64_t i = 0; i < sum.size(); ++i)
      sum.data[i] += addend.data[i % addend.size()];
  }

  void Gate(const Rows& gate, const Rows& up, bool gelu) override {
    for (int64_t i = 0; i < gate.size(); ++i) {
      gate.data[i] =
          (gelu ? Gelu(gate.data[i]) : Silu(gate.data[i])) * up.data[i];
    }
  }

  void Rope(const Rows& heads, const Rows& cos_sin, bool interleaved) override {
    const int size = cos_sin.width / 2;
    for (int row = 0; row < heads.count; ++row) {
      const float* cosines = cos_sin.row(row);
      const float* sines = cosines + size;
      for (int first = 0; first < heads.width; first += size) {
        float* head = heads.row(row) + first;
        const std::vector<float> before(head, head + size);
        for (int c = 0; c < size; ++c) {
          const int partner = interleaved ? c ^ 1 : (c + size / 2) % size;
          head[c] = before[c] * cosines[c] + before[partner] * sines[c];
        }
      }
    }
  }

  void Prefill(const AttentionShape& shape,
               std::span<const PrefillHead> heads) override {
    for (const PrefillHead& head : heads) reference::Prefill(shape, head);
  }

  void PlanPrefill(const AttentionShape& shape,
                   std::span<const PrefillRun> runs) override {
    std::vector<float> scores;
    const auto score = [&](const AttentionShape& probes,
                           const DecodeHead& head) {
      scores.clear();
      for (int q = 0; q < probes.group; ++q) {
        for (int block = 0; block < head.blocks; ++block)
          scores.push_back(reference::ScoreBlock(probes, head, q, block));
      }
      return std::span<const float>(scores);
    };
    for (const PrefillRun& run : runs) PrefillPlanner().Plan(shape, run, score);
  }

  KvAccess kv_access() override { return decode_attention_.get(); }

  void GroupedMatMul(std::span<const MatMulGroup> groups) override {
    for (const MatMulGroup& group : groups)
      MatMul(group.input, group.decode_rows, group.products);
  }

  void GatedDeltaRule(const DeltaNetLayer& layer,
                      std::span<const DeltaNetSequence> sequences) override {
    for (const DeltaNetSequence& sequence : sequences)
      reference::GatedDeltaRule(layer, sequence);
  }

 private:
  std::unique_ptr<DecodeAttention> decode_attention_ =
      reference::NewDecodeAttention();
};

}  // namespace

std::unique_ptr<Backend> NewReferenceBackend() {
  return std::make_unique<ReferenceBackend>();
}

}  // namespace psa::kernels
