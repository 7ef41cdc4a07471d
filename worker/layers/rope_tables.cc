#include "worker/layers/rope_tables.h"

#include <cmath>

#include "base/status_macros.h"

namespace psa::worker {

absl::Status RopeTables::Allocate(int max_rows) {
  for (int i = 0; i < std::ssize(config_.ropes); ++i) {
    PSA_ASSIGN_OR_RETURN(tables_.emplace_back(),
                         backend_.Allocate(max_rows * WidthOf(i)));
    query_tables_.emplace_back();
    if (config_.ropes[i].temperature_length == 0) continue;
    PSA_ASSIGN_OR_RETURN(query_tables_.back(),
                         backend_.Allocate(max_rows * WidthOf(i)));
  }
  return absl::OkStatus();
}

void RopeTables::Upload(const Batch& batch) {
  for (int i = 0; i < std::ssize(tables_); ++i) {
    const model::RopeConfig& rope = config_.ropes[i];
    const int pairs = std::ssize(rope.frequencies);
    staging_.resize(batch.rows * WidthOf(i));
    float* cosines = staging_.data();
    for (const BatchEntry& entry : batch.entries) {
      for (int position = entry.sequence->length();
           position < entry.end_position(); ++position, cosines += WidthOf(i)) {
        float* sines = cosines + 2 * pairs;
        for (int pair = 0; pair < pairs; ++pair) {
          const int first = config_.rope_interleaved ? 2 * pair : pair;
          const int second = first + (config_.rope_interleaved ? 1 : pairs);
          // In single precision, as the models were trained.
          const float angle = position * rope.frequencies[pair];
          cosines[first] = cosines[second] = std::cos(angle) * rope.magnitude;
          sines[second] = std::sin(angle) * rope.magnitude;
          sines[first] = -sines[second];
        }
      }
    }
    backend_.Upload(staging_, tables_[i].get());
    if (query_tables_[i] == nullptr) continue;
    ApplyTemperature(batch, i);
    backend_.Upload(staging_, query_tables_[i].get());
  }
}

void RopeTables::ApplyTemperature(const Batch& batch, int rope) {
  const model::RopeConfig& config = config_.ropes[rope];
  float* next = staging_.data();
  for (const BatchEntry& entry : batch.entries) {
    for (int position = entry.sequence->length();
         position < entry.end_position(); ++position) {
      const int lengths = position / config.temperature_length;
      const float factor = 1 + config.temperature * std::log1p(lengths);
      for (int i = 0; i < WidthOf(rope); ++i) *next++ *= factor;
    }
  }
}

void RopeTables::Rotate(int rope, const kernels::DeviceFloats& table,
                        int head_size, const kernels::Rows& heads) const {
  const kernels::Rows cos_sin = {table.get(), heads.count, WidthOf(rope)};
  if (cos_sin.width == 2 * head_size) {
    backend_.Rope(heads, cos_sin, config_.rope_interleaved);
  } else {
    backend_.PartialRope(heads, head_size, cos_sin);
  }
}

}  // namespace psa::worker
