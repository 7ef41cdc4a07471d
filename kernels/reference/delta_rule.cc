#include "kernels/reference/delta_rule.h"

#include <algorithm>
#include <cmath>
#include <vector>

namespace psa::kernels::reference {
namespace {

double Sigmoid(double x) { return 1 / (1 + std::exp(-x)); }

std::vector<double> Convolve(const DeltaNetLayer& layer, int row,
                             std::span<float* const> pages) {
  const DeltaNetShape& shape = layer.shape;
  const int channels = shape.channels(), in_page = shape.conv_page_channels();
  std::vector<double> convolved(channels);
  for (int c = 0; c < channels; ++c) {
    float* const history =
        pages[shape.first_conv_page() + c / in_page] + c % in_page;
    double sum = 0;
    for (int tap = 0; tap < shape.conv_size; ++tap) {
      const float input = tap + 1 < shape.conv_size ? history[tap * in_page]
                                                    : layer.inputs.row(row)[c];
      sum += double{input} * layer.conv_taps[tap * channels + c];
      if (tap > 0) history[(tap - 1) * in_page] = input;
    }
    convolved[c] = sum * Sigmoid(sum);
  }
  return convolved;
}

void Normalize(std::span<double> head) {
  double squares = kDeltaNetEpsilon;
  for (const double value : head) squares += value * value;
  for (double& value : head) value /= std::sqrt(squares);
}

void Step(const DeltaNetLayer& layer, int row, std::span<float* const> pages) {
  constexpr int kChannels = DeltaNetShape::kPageChannels;
  const DeltaNetShape& shape = layer.shape;
  const int size = shape.key_size;
  std::vector<double> mixed = Convolve(layer, row, pages);
  for (int head = 0; head < 2 * shape.key_heads; ++head)
    Normalize(std::span(mixed).subspan(head * size, size));
  const double* const values = &mixed[2 * shape.key_heads * size];

  for (int head = 0; head < shape.value_heads; ++head) {
    const double* const query = &mixed[shape.KeyHeadOf(head) * size];
    const double* const key = query + shape.key_heads * size;
    const double alpha = layer.alphas.row(row)[head] + layer.decay_biases[head];
    const double decay = std::pow(Sigmoid(-alpha), -layer.decay_rates[head]);
    const double beta = Sigmoid(layer.betas.row(row)[head]);
    for (int c = head * shape.value_size; c < (head + 1) * shape.value_size;
         ++c) {
      float* const state = pages[c / kChannels] + c % kChannels;
      double recalled = 0, output = 0;
      for (int k = 0; k < size; ++k)
        recalled += decay * state[k * kChannels] * key[k];
      for (int k = 0; k < size; ++k) {
        float& entry = state[k * kChannels];
        entry = decay * entry + key[k] * beta * (values[c] - recalled);
        output += entry * query[k];
      }
      layer.outputs.row(row)[c] = output / std::sqrt(size);
    }
  }
}

}  // namespace

void GatedDeltaRule(const DeltaNetLayer& layer,
                    const DeltaNetSequence& sequence) {
  if (sequence.starts) {
    for (float* page : sequence.pages)
      std::fill_n(page, layer.shape.page_floats(), 0);
  }
  for (int token = 0; token < sequence.tokens; ++token)
    Step(layer, sequence.first_row + token, sequence.pages);
}

}  // namespace psa::kernels::reference
