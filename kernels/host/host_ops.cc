#include "kernels/host/host_ops.h"

#include <cmath>

#include "absl/container/inlined_vector.h"
#include "kernels/quick_math.h"

namespace psa::kernels {
namespace {

// Inkling 2 fixes this, whatever its other norms have.
constexpr float kEpsilon = 1e-6f;

float InverseRms(const float* row, int width, float epsilon) {
  return 1 / std::sqrt(Dot(row, row, width) / width + epsilon);
}

}  // namespace

void HostOps::AttendOverDepth(std::span<const Rows> sources,
                              const float* queries,
                              std::span<const Rows> outputs) {
  const int width = sources[0].width;
  const float scale = 1 / std::sqrt(width);
  ForEachRow(team_, sources[0], [&](int row) {
    absl::InlinedVector<float, 16> norms, weights(sources.size());
    for (const Rows& source : sources)
      norms.push_back(InverseRms(source.row(row), width, kEpsilon));
    const float* query = queries;
    for (const Rows& output : outputs) {
      for (size_t i = 0; i < sources.size(); ++i)
        weights[i] = Dot(query, sources[i].row(row), width) * norms[i] * scale;
      query += width;
      const float best = Largest(weights);
      float total = 0;
      for (float& weight : weights) total += weight = std::exp(weight - best);
      const std::span<float> sum(output.row(row), width);
      std::ranges::fill(sum, 0);
      for (size_t i = 0; i < sources.size(); ++i) {
        const float factor = weights[i] / total * norms[i];
        const float* next = sources[i].row(row);
        for (float& value : sum) value += factor * *next++;
      }
    }
  });
}

void HostOps::Convolve(const ShortConv& conv) {
  const int taps = conv.history.count + 1, width = conv.inputs.width;
  const bool dynamic = conv.dynamic_taps.width > 0;
  const int head_size =
      dynamic ? width / (conv.dynamic_taps.width / taps) : width;
  const float scale = 1 / std::sqrt(1 + (dynamic ? 2 : 1) * taps);
  ForEachRow(team_, conv.inputs,
             [&conv, taps, width, dynamic, head_size, scale](int row) {
               float* const sum = conv.outputs.row(row);
               std::fill_n(sum, width, 0);
               for (int lag = 0; lag < taps; ++lag) {
                 const float* const input =
                     lag <= row ? conv.inputs.row(row - lag)
                                : conv.history.row(taps - 1 + row - lag);
                 const float* const fixed =
                     conv.taps + int64_t{taps - 1 - lag} * width;
                 for (int first = 0; first < width; first += head_size) {
                   float added = lag == 0 ? 1 : 0;
                   if (dynamic)
                     added += conv.dynamic_taps.row(
                         row)[first / head_size * taps + lag];
                   for (int c = first; c < first + head_size; ++c)
                     sum[c] += (fixed[c] + added) * scale * input[c];
                 }
               }
             });
}

void HostOps::ClipHeads(const Rows& rows, int head_size, const float* scales,
                        float limit, std::span<const float> factors) {
  ForEachRow(team_, rows, [&](int row) {
    const std::span<float> values(rows.row(row), rows.width);
    for (size_t c = 0; scales != nullptr && c < values.size(); ++c)
      values[c] *= scales[c];
    for (size_t first = 0; first < values.size(); first += head_size) {
      const std::span<float> head = values.subspan(first, head_size);
      const float length = std::sqrt(Dot(head.data(), head.data(), head_size));
      const float factor = std::min(limit / (length + kEpsilon), 1.0f) *
                           (factors.empty() ? 1 : factors[row]);
      for (float& value : head) value *= factor;
    }
  });
}

void HostOps::JoinNormalized(const Rows& first, const Rows& second,
                             float epsilon, const Rows& pairs) {
  ForEachRow(team_, pairs, [&](int row) {
    float* to = pairs.row(row);
    for (const Rows& half : {first, second}) {
      const float factor = InverseRms(half.row(row), half.width, epsilon);
      for (const float value : std::span(half.row(row), half.width))
        *to++ = value * factor;
    }
  });
}

void HostOps::GateMessage(const Rows& input, const Rows& forget,
                          const Rows& message, const Rows& gain,
                          const Rows& output) {
  ForEachRow(team_, output, [&](int row) {
    // Apart, so that the compiler need not fear an overlap with the output.
    constexpr int kRun = 32;
    float run[kRun];
    for (int64_t at = int64_t{row} * output.width, end = at + output.width;
         at < end; at += kRun) {
      for (int i = 0; i < kRun; ++i) {
        run[i] = (1 - QuickTanh(forget.data[at + i])) * input.data[at + i] +
                 QuickTanh(gain.data[at + i]) * message.data[at + i];
      }
      std::ranges::copy(run, output.data + at);
    }
  });
}

void HostOps::SoftcappedGate(const Rows& gate, const Rows& up, float gate_cap,
                             float up_cap) {
  ForEachRow(team_, gate, [&gate, &up, gate_cap, up_cap](int row) {
    const float caps = gate_cap * up_cap, per_gate = 1 / gate_cap,
                per_up = 1 / up_cap;
    const float* next = up.row(row);
    for (float& value : std::span(gate.row(row), gate.width)) {
      value = caps * QuickTanh(value * per_gate) * QuickSigmoid(value) *
              QuickTanh(*next++ * per_up);
    }
  });
}

}  // namespace psa::kernels
