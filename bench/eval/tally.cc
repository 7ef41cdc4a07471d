#include "bench/eval/tally.h"

#include <cmath>
#include <utility>

namespace psa::bench {
namespace {

double Ratio(double part, double whole) {
  return whole > 0 ? part / whole : NAN;
}

}  // namespace

void Tally::Reads::Add(const worker::LayerReads& reads) {
  ++count;
  bytes_read += reads.bytes_read;
  dense_bytes += reads.dense_bytes;
  blocks_read += reads.blocks_read;
  blocks += reads.blocks;
  estimated_mass += reads.estimated_mass;
  for (const float mass : reads.true_mass) true_mass.Add(mass);
}

Coverage Tally::Reads::Result() const {
  return {.kv_read_fraction = Ratio(bytes_read, dense_bytes),
          .block_fraction = Ratio(blocks_read, blocks),
          .estimated_mass = Ratio(estimated_mass, count),
          .true_mass_mean = true_mass.Mean(),
          .true_mass_p1 = true_mass.Quantile(0.01)};
}

void Tally::AddStep(double kl, bool top1_agrees, double log_probability,
                    std::span<const worker::LayerReads> reads) {
  ++steps_;
  agreements_ += top1_agrees ? 1 : 0;
  kl_ += kl;
  log_probability_ += log_probability;
  AddReads(reads);
}

void Tally::AddAnswer(Answer answer,
                      std::span<const worker::LayerReads> reads) {
  answers_.push_back(std::move(answer));
  AddReads(reads);
}

void Tally::AddReads(std::span<const worker::LayerReads> reads) {
  for (const worker::LayerReads& layer : reads) {
    all_layers_.Add(layer);
    layers_[layer.layer].Add(layer);
  }
}

Accuracy Tally::Result(const Setting& setting) const {
  double scores = 0;
  for (const Answer& answer : answers_) scores += answer.score;
  Accuracy result{
      .setting = setting,
      .kl = Ratio(kl_, steps_),
      .top1_agreement = Ratio(agreements_, steps_),
      .perplexity = std::exp(-Ratio(log_probability_, steps_)),
      .coverage = all_layers_.Result(),
      .score = Ratio(scores, answers_.size()),
      .answers = answers_,
      .prefill_tokens_per_second = Ratio(prefilled_tokens_, prefill_seconds_),
      .decode_tokens_per_second = 1 / Median(step_seconds_)};
  for (const auto& [layer, reads] : layers_) {
    result.layers.push_back({layer, reads.Result()});
  }
  return result;
}

}  // namespace psa::bench
