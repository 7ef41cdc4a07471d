#include "kernels/cpu/delta_rule.h"

#include <algorithm>
#include <cmath>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/delta_rule.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

constexpr int kPageChannels = DeltaNetShape::kPageChannels;
// The tokens that share one pass over the state, and so the sums in registers.
constexpr int kLongestChunk = 8;
static_assert(kBlockTokens % kLongestChunk == 0);

HWY_INLINE float Dot(const float* a, const float* b, int size) {
  Floats sum = hn::Zero(kF32);
  for (int i = 0; i < size; i += kLanes)
    sum = hn::MulAdd(LoadFloats(a + i), LoadFloats(b + i), sum);
  return SumLanes(sum);
}

// Keeps products of decays clear of slow subnormal numbers.
HWY_INLINE float Flush(float decay) { return decay < 1e-12f ? 0 : decay; }

void ConvolveKernel(const DeltaNetLayer& layer,
                    const DeltaNetSequence& sequence, int page) {
  const DeltaNetShape& shape = layer.shape;
  const int channels = shape.channels(), in_page = shape.conv_page_channels();
  const int first = page * in_page, count = std::min(in_page, channels - first);
  const int taps = shape.conv_size;
  float* const history = sequence.pages[shape.first_conv_page() + page];
  if (sequence.starts) std::fill_n(history, shape.page_floats(), 0);
  // Input 0 is the oldest of the history.
  const auto input = [&](int index) -> const float* {
    if (index < taps - 1) return history + index * in_page;
    return layer.inputs.row(sequence.first_row + index - (taps - 1)) + first;
  };

  for (int token = 0; token < sequence.tokens; ++token) {
    float* const sums = layer.scratch.row(sequence.first_row + token) + first;
    std::fill_n(sums, count, 0);
    for (int tap = 0; tap < taps; ++tap) {
      const float* const from = input(token + tap);
      const float* const weights = layer.conv_taps + tap * channels + first;
      for (int c = 0; c < count; c += kLanes) {
        StoreFloats(hn::MulAdd(LoadFloats(from + c), LoadFloats(weights + c),
                               LoadFloats(sums + c)),
                    sums + c);
      }
    }
    for (int c = 0; c < count; c += kLanes) {
      const Floats x = LoadFloats(sums + c);
      StoreFloats(
          x / (Splat(1) + Exp(hn::Min(hn::Neg(x), Splat(-kLeastExponent)))),
          sums + c);
    }
  }
  for (int i = 0; i < taps - 1; ++i)
    std::copy_n(input(sequence.tokens + i), count, history + i * in_page);
}

void PrepareKernel(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                   int token) {
  const DeltaNetShape& shape = layer.shape;
  const int row = sequence.first_row + token, size = shape.key_size;
  for (int head = 0; head < 2 * shape.key_heads; ++head) {
    float* const vector = layer.scratch.row(row) + head * size;
    const float squares = Dot(vector, vector, size) + kDeltaNetEpsilon;
    const Floats scale =
        Splat(1 / std::sqrt(head < shape.key_heads ? squares * size : squares));
    for (int i = 0; i < size; i += kLanes)
      StoreFloats(LoadFloats(vector + i) * scale, vector + i);
  }
  for (int head = 0; head < shape.value_heads; ++head) {
    float& alpha = layer.alphas.row(row)[head];
    float& beta = layer.betas.row(row)[head];
    const float x = alpha + layer.decay_biases[head];
    const float softplus =
        std::max(x, 0.0f) + std::log1p(std::exp(-std::abs(x)));
    alpha = Flush(std::exp(layer.decay_rates[head] * softplus));
    beta = QuickSigmoid(beta);
  }
}

// The chunked form of the rule. With S the state before the chunk, and D(i, j)
// the decay from token j to token i, where j = -1 is the chunk's start:
//
//   update[i] = beta[i] * (value[i] - D(i, -1) * Sᵀ key[i]
//                          - Σ over j < i of D(i, j) * key[i]·key[j] *
//                          update[j])
//   output[i] = D(i, -1) * Sᵀ query[i]
//               + Σ over j <= i of D(i, j) * query[i]·key[j] * update[j]
//   S = D(last, -1) * S + Σ over j of D(last, j) * key[j] * update[j]ᵀ
template <int kTokens>
class Chunk {
 public:
  HWY_INLINE Chunk(const DeltaNetLayer& layer, int first_row, int head)
      : layer_(layer), first_row_(first_row), size_(layer.shape.key_size) {
    const DeltaNetShape& shape = layer.shape;
    for (int i = 0; i < kTokens; ++i) {
      const int row = first_row + i;
      queries_[i] = layer.scratch.row(row) + shape.KeyHeadOf(head) * size_;
      keys_[i] = queries_[i] + shape.key_heads * size_;
      betas_[i] = layer.betas.row(row)[head];
      const float decay = layer.alphas.row(row)[head];
      from_start_[i] = i == 0 ? decay : Flush(from_start_[i - 1] * decay);
      for (int j = 0; j <= i; ++j) {
        to_end_[j] = j == i ? 1 : Flush(to_end_[j] * decay);
        query_keys_[i][j] = to_end_[j] * Dot(queries_[i], keys_[j], size_);
        if (j < i)
          key_keys_[i][j] = to_end_[j] * Dot(keys_[i], keys_[j], size_);
      }
    }
  }

  // The page holds the value channels from `channel` on.
  HWY_NOINLINE void Run(float* page, int channel) const {
    for (int at = 0; at < kPageChannels; at += kVectors * kLanes) {
      Block updates, outputs;
      Recall(page + at, keys_, updates);
      Recall(page + at, queries_, outputs);
      Solve(channel + at, updates, outputs);
      Update(updates, page + at);
    }
  }

 private:
  // A short chunk has registers to spare for more of the page's channels.
  static constexpr int kVectors =
      std::min(kPageChannels / kLanes, kLongestChunk / kTokens);
  using Block = Floats[kTokens][kVectors];

  // sums[i] = Sᵀ vectors[i].
  HWY_INLINE void Recall(const float* state,
                         const float* const (&vectors)[kTokens],
                         Block& sums) const {
    PSA_UNROLL for (auto& row : sums) {
      PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
    }
    for (int k = 0; k < size_; ++k, state += kPageChannels) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const Floats entries = LoadFloats(state + v * kLanes);
        PSA_UNROLL for (int i = 0; i < kTokens; ++i) sums[i][v] =
            hn::MulAdd(Splat(vectors[i][k]), entries, sums[i][v]);
      }
    }
  }

  // Turns what the keys and queries recalled into updates and outputs, and
  // stores the outputs.
  HWY_INLINE void Solve(int channel, Block& updates,
                        const Block& outputs) const {
    const int first_value = 2 * layer_.shape.key_heads * size_;
    PSA_UNROLL for (int i = 0; i < kTokens; ++i) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const int at = channel + v * kLanes;
        const Floats value =
            LoadFloats(layer_.scratch.row(first_row_ + i) + first_value + at);
        Floats error =
            hn::NegMulAdd(Splat(from_start_[i]), updates[i][v], value);
        for (int j = 0; j < i; ++j)
          error = hn::NegMulAdd(Splat(key_keys_[i][j]), updates[j][v], error);
        updates[i][v] = error * Splat(betas_[i]);
        Floats output = outputs[i][v] * Splat(from_start_[i]);
        for (int j = 0; j <= i; ++j)
          output = hn::MulAdd(Splat(query_keys_[i][j]), updates[j][v], output);
        StoreFloats(output, layer_.outputs.row(first_row_ + i) + at);
      }
    }
  }

  HWY_INLINE void Update(Block& updates, float* HWY_RESTRICT state) const {
    PSA_UNROLL for (int i = 0; i < kTokens; ++i) {
      PSA_UNROLL for (Floats& update : updates[i]) update *= Splat(to_end_[i]);
    }
    const Floats decay = Splat(from_start_[kTokens - 1]);
    const int size = size_;
    for (int k = 0; k < size; ++k, state += kPageChannels) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        Floats entries = LoadFloats(state + v * kLanes) * decay;
        PSA_UNROLL for (int i = 0; i < kTokens; ++i) entries =
            hn::MulAdd(Splat(keys_[i][k]), updates[i][v], entries);
        StoreFloats(entries, state + v * kLanes);
      }
    }
  }

  const DeltaNetLayer& layer_;
  const int first_row_;
  const int size_;
  const float* queries_[kTokens];
  const float* keys_[kTokens];
  float betas_[kTokens];
  // D(i, -1) and D(last, i).
  float from_start_[kTokens], to_end_[kTokens];
  // With D(i, j) in them.
  float key_keys_[kTokens][kTokens], query_keys_[kTokens][kTokens];
};

// Returns the first token that is left.
template <int kTokens>
int ScanChunks(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
               int head, int token) {
  const int pages = layer.shape.head_pages();
  for (; token + kTokens <= sequence.tokens; token += kTokens) {
    const Chunk<kTokens> chunk(layer, sequence.first_row + token, head);
    for (int page = head * pages; page < (head + 1) * pages; ++page)
      chunk.Run(sequence.pages[page], page * kPageChannels);
  }
  return token;
}

void ScanKernel(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                int head) {
  const int pages = layer.shape.head_pages();
  if (sequence.starts) {
    for (float* page : sequence.pages.subspan(head * pages, pages))
      std::fill_n(page, layer.shape.page_floats(), 0);
  }
  const int done = sequence.token_by_token
                       ? 0
                       : ScanChunks<kLongestChunk>(layer, sequence, head, 0);
  ScanChunks<1>(layer, sequence, head, done);
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(ConvolveKernel);
HWY_EXPORT(PrepareKernel);
HWY_EXPORT(ScanKernel);

void ConvolvePage(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                  int page) {
  HWY_DYNAMIC_DISPATCH(ConvolveKernel)(layer, sequence, page);
}

void PrepareToken(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                  int token) {
  HWY_DYNAMIC_DISPATCH(PrepareKernel)(layer, sequence, token);
}

void ScanHead(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
              int head) {
  HWY_DYNAMIC_DISPATCH(ScanKernel)(layer, sequence, head);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
