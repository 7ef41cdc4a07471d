// Small runs of a back end, from host data to host results, so that two back
// ends can be compared: by the conformance tests, and by a worker at its start.

#ifndef PSA_KERNELS_TRIAL_H_
#define PSA_KERNELS_TRIAL_H_

#include <random>
#include <span>
#include <vector>

#include "absl/functional/function_ref.h"
#include "kernels/backend.h"

namespace psa::kernels {

// Both errors are infinite if the sizes differ or are 0, or if there is a NaN.
double LargestDifference(std::span<const float> a, std::span<const float> b);
double RelativeError(std::span<const float> got,
                     std::span<const float> expected);

// One KV head's tokens, a row for each.
struct TrialTokens {
  std::vector<float> keys, values;
};

// Random inputs, the same on every run.
class TrialInputs {
 public:
  std::vector<float> Normal(int64_t count, float deviation = 1);
  // Random bytes, but for weights of a sane size.
  std::vector<std::byte> Weights(const TensorTypeInfo& type, int64_t count);
  // Each block's keys have a centre of their own, so blocks differ in mass.
  TrialTokens Tokens(int head_size, int count);
  std::vector<float> Queries(const AttentionShape& shape, int tokens = 1);

 private:
  std::mt19937 random_{1};
};

// After a failure, results are empty and status() says why.
class Trial {
 public:
  explicit Trial(Backend& backend) : backend_(backend) {}

  Backend& backend() const { return backend_; }
  const absl::Status& status() const { return status_; }
  void Fail(const absl::Status& status) { status_.Update(status); }

  template <typename T = float>
  DeviceArray<T> Put(std::span<const std::type_identity_t<T>> host) {
    absl::StatusOr<DeviceArray<T>> device = backend_.Allocate<T>(host.size());
    status_.Update(device.status());
    if (!status_.ok()) return nullptr;
    backend_.Upload(host, device->get());
    return *std::move(device);
  }
  // Returns memory in which every bit is set, which reads as NaN.
  DeviceFloats Blank(int64_t floats);
  template <typename T>
  std::vector<T> Get(const T* device, int64_t count) {
    std::vector<T> host(count);
    if (status_.ok()) status_ = backend_.Download(device, host);
    if (!status_.ok()) host.clear();
    return host;
  }

  std::vector<float> Multiply(const Tensor& tensor,
                              std::span<const float> input, int decode_rows,
                              bool precise = true);

  // The outputs for the same 77 random tokens, passed `piece` at a time.
  std::vector<float> RunDeltaRule(const DeltaNetShape& shape, int piece);

  // What `operation` leaves in rows of `values`, given the device's `other`.
  using Operation = absl::FunctionRef<void(Backend&, const Rows&, float*)>;
  std::vector<float> Apply(std::span<const float> values, int width,
                           std::span<const float> other, Operation operation);

 private:
  Backend& backend_;
  absl::Status status_;
};

// A KV head on a device. Rows that were never written hold NaN.
class TrialHead {
 public:
  static constexpr int kAll = 1 << 30;

  // The tokens are appended `chunk` at a time.
  TrialHead(Trial& trial, const AttentionShape& shape,
            const TrialTokens& tokens, const Summary& summary,
            int chunk = kAll);

  std::span<const BlockView> blocks() const { return blocks_; }
  std::span<const std::byte* const> summaries() const { return summaries_; }
  // The bits of the sealed blocks and of their summaries.
  std::vector<uint32_t> SealedBits() const;

  struct Progressive {
    bool may_round = false;
    // The entries of a BlockMask, or none.
    std::vector<uint8_t> mask;
    int near_blocks = kAll;
    RelativeBias bias;
  };
  // Of the last tokens. Passes at most `piece_blocks` blocks in a call.
  std::vector<float> Prefill(std::span<const float> queries, int window,
                             int piece_blocks = kAll,
                             std::span<const float> sinks = {}) const {
    return Prefill(queries, window, piece_blocks, sinks, Progressive());
  }
  std::vector<float> Prefill(std::span<const float> queries, int window,
                             int piece_blocks, std::span<const float> sinks,
                             const Progressive& progressive) const;
  // The mask for the last tokens, which must be whole blocks. Needs the sketch.
  std::vector<uint8_t> Plan(std::span<const float> queries, double threshold,
                            std::span<const float> sinks = {},
                            const RelativeBias& bias = {}) const;

  struct Question {
    const TrialHead* head = nullptr;
    std::span<const float> queries;
    ReadRule rule;
    // In the first block, whether that is sealed or open.
    int first_row = 0;
    std::span<const float> sinks;
    bool weighs_blocks = false;
    const RowBiases* biases = nullptr;
  };
  struct Answer {
    std::vector<float> outputs, log_mass, block_weights;
    // The blocks that were passed.
    std::vector<int32_t> order;
    int blocks_read = 0;
    int rows_skipped = 0;
    int tokens_read = 0;
    double estimated_share = 0;
  };
  // The heads must share a trial and a shape. Each gets at most `round_blocks`
  // blocks in a round, and with `in_turn` only one gets any. With neither, a
  // GPU has them all from the start, and no `order` shows.
  static std::vector<Answer> Decode(std::span<const Question> questions,
                                    int round_blocks = kAll,
                                    bool in_turn = false);
  Answer Decode(std::span<const float> queries, const ReadRule& rule,
                int round_blocks = kAll) const {
    return Decode({{Question{this, queries, rule}}}, round_blocks)[0];
  }

 private:
  friend class TrialDecode;

  Trial& trial_;
  AttentionShape shape_;
  DeviceFloats memory_;
  int64_t sealed_bytes_ = 0;
  std::vector<BlockView> blocks_;
  std::vector<const std::byte*> summaries_;
  BlockView open_;
};

// TrialHead::Decode, set up once, so that it can be timed.
class TrialDecode {
 public:
  // `questions` must outlive this object.
  explicit TrialDecode(std::span<const TrialHead::Question> questions);

  // Returns once all heads are done. The answers lack their outputs.
  std::vector<TrialHead::Answer> Run(int round_blocks = TrialHead::kAll,
                                     bool in_turn = false);
  std::vector<float> Outputs(size_t head) const;

 private:
  // Lays out a pool that spans the heads' memory, with a slot at every 64
  // bytes.
  void MakeTables();
  TableWrite SlotWrite(size_t head, int block, bool present) const;
  std::span<const HeadProgress> Begin(bool all_present);
  std::span<const HeadProgress> Pass(
      std::span<const std::span<const int32_t>> blocks);

  const std::span<const TrialHead::Question> questions_;
  Trial& trial_;
  // Exactly one of these is set.
  DecodeAttention* host_ = nullptr;
  PagedDecode* gpu_ = nullptr;
  std::vector<DeviceFloats> memory_;
  std::vector<DecodeHead> heads_;

  PagedPool pool_;
  DeviceArray<uint32_t> slots_;
  std::vector<DeviceArray<uint32_t>> table_memory_;
  std::vector<PagedHead> tables_;
  // Of each head's first block.
  std::vector<uint32_t> first_ids_;
  bool all_present_ = false;
  int call_ = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_TRIAL_H_
