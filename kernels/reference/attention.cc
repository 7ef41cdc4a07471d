#include "kernels/reference/attention.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <map>
#include <optional>
#include <vector>

#include "kernels/row_cut.h"
#include "kernels/scored_channels.h"

namespace psa::kernels::reference {
namespace {

constexpr double kNoMass = -std::numeric_limits<double>::infinity();

double LogAdd(double a, double b) {
  if (a == kNoMass) return b;
  return std::max(a, b) + std::log1p(std::exp(-std::abs(a - b)));
}

float BiasOf(const DecodeHead& head, int q, int block, int row) {
  const float* const biases = head.BiasesOf(q, block);
  return biases == nullptr ? 0 : biases[row];
}

// The score of one token's rounded key.
double ScoreSketchRow(const std::byte* sketch, int row, const float* query,
                      int head_size, float scale,
                      std::span<const int16_t> unscored = {}) {
  const SketchLayout layout = {head_size};
  const Half* const least = HalvesAt(sketch, 0);
  const Half* const steps = HalvesAt(sketch, layout.steps());
  const auto* codes = reinterpret_cast<const uint8_t*>(sketch + layout.codes());
  double score = 0;
  for (int c = 0; c < layout.head_size; ++c) {
    const BitPosition at = SketchCodeAt(row, c);
    const int first = c - c % ScoredChannels::kGroupSize;
    const double code = std::ranges::count(unscored, first) > 0
                            ? ScoredChannels::kMiddleCode
                            : codes[at.byte] >> at.shift & 3;
    score += query[c] * (HalfToFloat(least[c]) + HalfToFloat(steps[c]) * code);
  }
  return score * scale;
}

// The same with all that the head's rule and biases add.
double EstimateRow(const AttentionShape& shape, const DecodeHead& head,
                   const ScoredChannels& channels, int q, int block, int row) {
  const int size = shape.layout.head_size;
  const float* const query = head.queries + q * size;
  return ScoreSketchRow(head.summaries[block], row, query, size, shape.scale,
                        channels.unscored()) +
         channels.Correction(query) + BiasOf(head, q, block, row) +
         head.rule.sketch_bias;
}

double BiasAt(const RelativeBias& bias, int token, int q, int distance) {
  if (!bias || distance >= bias.table->extent()) return 0;
  double sum = 0;
  for (int state = 0; state < bias.table->rank(); ++state)
    sum += double{bias.StatesOf(token, q)[state]} *
           bias.table->entries(state)[distance];
  return sum;
}

// A block as floats.
struct PlainBlock {
  PlainBlock(const BlockView& view, int head_size)
      : keys(kBlockTokens * head_size), values(keys.size()) {
    ReadKeys(view, head_size, keys.data());
    ReadValues(view, head_size, values.data());
  }

  std::vector<float> keys, values;
};

// One query's attention over the tokens that it has been shown.
class Softmax {
 public:
  Softmax(const AttentionShape& shape, const float* query, const float* sinks,
          int sink)
      : query_(query), scale_(shape.scale), mean_(shape.layout.head_size) {
    if (sinks != nullptr) log_mass_ = sinks[sink];
  }

  double Score(const PlainBlock& block, int row, double bias) const {
    double dot = 0;
    for (size_t c = 0; c < mean_.size(); ++c) {
      dot += double{query_[c]} * block.keys[row * mean_.size() + c];
    }
    return dot * scale_ + bias;
  }

  void Add(const PlainBlock& block, int row, double bias) {
    const double score = Score(block, row, bias);
    log_mass_ = LogAdd(log_mass_, score);
    const double share = std::exp(score - log_mass_);
    for (size_t c = 0; c < mean_.size(); ++c) {
      mean_[c] += share * (block.values[row * mean_.size() + c] - mean_[c]);
    }
  }

  void Write(float* output) const { std::ranges::copy(mean_, output); }

  // Through floats and back, as between two pieces of a prefill.
  void Suspend(float* output, float* carry) const {
    Write(output);
    *carry = log_mass_;
  }
  void Resume(const float* output, const float* carry) {
    std::copy_n(output, mean_.size(), mean_.begin());
    log_mass_ = *carry;
  }

  double log_mass() const { return log_mass_; }

 private:
  const float* query_;
  double scale_;
  double log_mass_ = kNoMass;
  std::vector<double> mean_;
};

// One KV head in a decode step.
class HeadReader {
 public:
  HeadReader(const AttentionShape& shape, const DecodeHead& head)
      : head_(head),
        head_size_(shape.layout.head_size),
        shape_(shape),
        channels_(shape, head),
        skipped_rows_(head.blocks),
        log_mass_(shape.group),
        lightest_(shape.group) {
    std::vector<float> scores, squares;
    for (int q = 0; q < shape.group; ++q) {
      const float* query = head.queries + q * head_size_;
      queries_.emplace_back(shape, query, head.sinks, q);
      if (head.rule.summary == nullptr) continue;
      for (int block = 0; block < head.blocks; ++block) {
        scores.push_back(ScoreBlock(shape, head, q, block));
        if (head.rule.max_error > 0)
          squares.push_back(ScoreBlock(shape, head, q, block, /*power=*/2));
      }
    }
    Attend(head.blocks, head.open, head.open.rows());
    plan_.Start(head.rule, head.blocks, scores, log_mass_, squares);
  }

  void Read(std::span<const BlockView> blocks) {
    blocks_read_ += blocks.size();
    while (!blocks.empty() && !plan_.done()) {
      const size_t count = std::min<size_t>(kMicrobatchBlocks, blocks.size());
      lightest_.assign(queries_.size(), INFINITY);
      int rank = plan_.blocks_read();
      for (const BlockView& view : blocks.first(count)) {
        const int block = plan_.order()[rank++];
        rows_skipped_ += std::popcount(skipped_rows_[block]);
        block_log_masses_[block] =
            Attend(block, view, view.rows() & ~skipped_rows_[block]);
      }
      blocks = blocks.subspan(count);
      if (plan_.Advance()) plan_.Test(log_mass_, lightest_);
      if (const RowOffer offer = plan_.OfferRows(); !offer.blocks.empty())
        SkipRows(offer);
      if (plan_.done() && head_.rule.unread_weight > 0) AddUnread();
    }
    if (plan_.done() && head_.weighs_blocks) WeighBlocks();
  }

  HeadProgress Progress() const {
    if (!plan_.done()) {
      const auto unread = plan_.order().subspan(plan_.blocks_read());
      return {.wanted = unread.first(plan_.BlocksWanted()),
              .likely = unread.first(plan_.BlocksLikely())};
    }
    return {.blocks_read = blocks_read_,
            .rows_skipped = rows_skipped_,
            .tokens_read = tokens_read_,
            .estimated_share = plan_.EstimatedShare(),
            .log_mass = log_mass_,
            .block_weights = block_weights_};
  }

 private:
  // Returns the logarithm of the rows' mass, for each query head.
  std::vector<double> Attend(int index, const BlockView& view, RowMask rows) {
    const PlainBlock block(view, head_size_);
    std::vector<double> masses;
    for (size_t q = 0; q < queries_.size(); ++q) {
      double mass = kNoMass;
      for (int row = 0; row < kBlockTokens; ++row) {
        if ((rows >> row & 1) == 0) continue;
        const float bias = BiasOf(head_, q, index, row);
        const double score = queries_[q].Score(block, row, bias);
        queries_[q].Add(block, row, bias);
        mass = LogAdd(mass, score);
      }
      masses.push_back(mass);
      lightest_[q] = std::min<float>(lightest_[q], mass);
      log_mass_[q] = queries_[q].log_mass();
      queries_[q].Write(head_.outputs + q * head_size_);
    }
    tokens_read_ += std::popcount(rows);
    return masses;
  }

  void WeighBlocks() {
    block_weights_.assign(head_.blocks, 0);
    for (const auto& [block, masses] : block_log_masses_) {
      for (size_t q = 0; q < masses.size(); ++q)
        block_weights_[block] += std::exp(masses[q] - log_mass_[q]);
    }
  }

  void AddUnread() {
    const std::span<const float> shares = plan_.AddedShares();
    for (size_t q = 0; q < queries_.size(); ++q) {
      float* const output = head_.outputs + q * head_size_;
      std::vector<double> sum(output, output + head_size_);
      double total = 1;
      for (int block = 0; block < head_.blocks; ++block) {
        const double share = shares[q * head_.blocks + block];
        const Half* const mean = HalvesAt(
            head_.summaries[block], SketchLayout{head_size_}.mean_value());
        for (int c = 0; c < head_size_; ++c)
          sum[c] += share * HalfToFloat(mean[c]);
        total += share;
      }
      for (int c = 0; c < head_size_; ++c) output[c] = sum[c] / total;
    }
  }

  void SkipRows(const RowOffer& offer) {
    // [row of the offer][query head].
    std::vector<std::vector<float>> loads;
    for (const int32_t block : offer.blocks) {
      for (int row = 0; row < kBlockTokens; ++row) {
        loads.emplace_back();
        for (size_t q = 0; q < queries_.size(); ++q) {
          loads.back().push_back(
              std::exp(EstimateRow(shape_, head_, channels_, q, block, row) -
                       offer.allowances[q]));
        }
      }
    }
    const auto counted = [&](float load) {
      return offer.by_squares ? load * load : load;
    };
    SkippedRows skipped;
    const auto weigh = [&](float cut) {
      skipped.used.assign(queries_.size(), 0);
      for (const std::vector<float>& row : loads) {
        if (counted(std::ranges::max(row)) >= cut) continue;
        for (size_t q = 0; q < row.size(); ++q)
          skipped.used[q] += counted(row[q]);
      }
      return std::ranges::max(skipped.used);
    };
    const float cut = FindRowCut(loads.size(), weigh);
    weigh(cut);
    skipped.of_blocks.resize(queries_.size() * offer.blocks.size());
    for (size_t i = 0; i < loads.size(); ++i) {
      if (counted(std::ranges::max(loads[i])) >= cut) continue;
      const size_t block = i / kBlockTokens;
      skipped_rows_[offer.blocks[block]] |= 1u << i % kBlockTokens;
      for (size_t q = 0; q < queries_.size(); ++q)
        skipped.of_blocks[q * offer.blocks.size() + block] += loads[i][q];
    }
    plan_.TakeOffer(offer, skipped);
  }

  DecodeHead head_;
  int head_size_;
  AttentionShape shape_;
  ScoredChannels channels_;
  // By block.
  std::vector<RowMask> skipped_rows_;
  std::map<int, std::vector<double>> block_log_masses_;
  std::vector<float> block_weights_;
  std::vector<Softmax> queries_;
  std::vector<float> log_mass_, lightest_;
  int blocks_read_ = 0;
  int rows_skipped_ = 0;
  int tokens_read_ = 0;
  ReadPlan plan_;
};

class ReferenceDecodeAttention : public DecodeAttention {
 public:
  std::span<const HeadProgress> Begin(
      const AttentionShape& shape, std::span<const DecodeHead> heads) override {
    readers_.clear();
    for (const DecodeHead& head : heads) readers_.emplace_back(shape, head);
    return Progress();
  }

  std::span<const HeadProgress> Read(
      std::span<const std::span<const BlockView>> blocks,
      absl::FunctionRef<void()> meanwhile) override {
    meanwhile();
    for (size_t i = 0; i < readers_.size(); ++i) readers_[i].Read(blocks[i]);
    return Progress();
  }

 private:
  std::span<const HeadProgress> Progress() {
    progress_.clear();
    for (const HeadReader& reader : readers_)
      progress_.push_back(reader.Progress());
    return progress_;
  }

  std::vector<HeadReader> readers_;
  std::vector<HeadProgress> progress_;
};

}  // namespace

void Prefill(const AttentionShape& shape, const PrefillHead& head) {
  const int head_size = shape.layout.head_size;
  std::vector<std::optional<PlainBlock>> blocks(head.blocks.size());
  const int span_blocks = head.mask.entries != nullptr ? 1 : kPrefillSpanBlocks;
  for (int token = 0; token < head.tokens; ++token) {
    const int seen = head.length - head.tokens + token + 1;
    const int begin = std::max(head.begin_position(),
                               head.window > 0 ? seen - head.window : 0);
    const int end = std::min(seen, head.end_position());
    for (int q = 0; q < shape.group; ++q) {
      const int64_t at = int64_t{token} * head.stride + q * head_size;
      float* const output = head.outputs + at;
      float* const carry = head.carry + at;
      Softmax softmax(shape, head.queries + at, head.sinks,
                      token * head.sink_stride + q);
      if (head.resumes) softmax.Resume(output, carry);
      for (int key = begin; key < end; ++key) {
        // Rounds wherever a piece could end, whether or not one does.
        if (key % (span_blocks * kBlockTokens) == 0) {
          softmax.Suspend(output, carry);
          softmax.Resume(output, carry);
        }
        if (!head.Reads(token, q, key / kBlockTokens)) continue;
        const int at = key / kBlockTokens - head.first_block;
        if (!blocks[at]) blocks[at].emplace(head.blocks[at], head_size);
        softmax.Add(*blocks[at], key % kBlockTokens,
                    BiasAt(head.bias, token, q, seen - 1 - key));
      }
      softmax.Suspend(output, carry);
    }
  }
}

std::unique_ptr<DecodeAttention> NewDecodeAttention() {
  return std::make_unique<ReferenceDecodeAttention>();
}

double ScoreBlock(const AttentionShape& shape, const DecodeHead& head, int q,
                  int block, int power) {
  const int size = shape.layout.head_size;
  if (!head.rule.has_estimates())
    return ScoreSummary(head.rule.summary->form, head.summaries[block],
                        head.queries + q * size, size, shape.scale);
  const ScoredChannels channels(shape, head);
  double mass = kNoMass;
  for (int row = 0; row < kBlockTokens; ++row)
    mass =
        LogAdd(mass, power * EstimateRow(shape, head, channels, q, block, row));
  return mass;
}

double ScoreSummary(SummaryForm form, const std::byte* summary,
                    const float* query, int head_size, float scale) {
  if (form == SummaryForm::kSketch) {
    double mass = kNoMass;
    for (int token = 0; token < kBlockTokens; ++token)
      mass =
          LogAdd(mass, ScoreSketchRow(summary, token, query, head_size, scale));
    return mass;
  }
  const auto* centre = reinterpret_cast<const Half*>(summary);
  double score = 0;
  for (int c = 0; c < head_size; ++c) {
    score += double{query[c]} * HalfToFloat(centre[c]);
    if (form == SummaryForm::kBox)
      score += std::abs(query[c]) * HalfToFloat(centre[head_size + c]);
  }
  return score * scale;
}

}  // namespace psa::kernels::reference
