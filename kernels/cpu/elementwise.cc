#include "kernels/cpu/elementwise.h"

#include <cmath>
#include <numbers>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/elementwise.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

void RmsNormKernel(const float* input, const float* weight, float epsilon,
                   int width, float* output) {
  Floats squares = hn::Zero(kF32);
  for (int i = 0; i < width; i += kLanes) {
    const Floats x = LoadFloats(input + i);
    squares = hn::MulAdd(x, x, squares);
  }
  const Floats scale =
      Splat(1 / std::sqrt(SumLanes(squares) / width + epsilon));
  for (int i = 0; i < width; i += kLanes) {
    StoreFloats(LoadFloats(input + i) * scale * LoadFloats(weight + i),
                output + i);
  }
}

void AddKernel(const float* addend, int width, float* sum) {
  for (int i = 0; i < width; i += kLanes) {
    StoreFloats(LoadFloats(sum + i) + LoadFloats(addend + i), sum + i);
  }
}

void GateKernel(const float* up, int width, bool gelu, float* gate) {
  // Both activations are x * sigmoid(a x + b x³), as (1 + tanh y) / 2 is
  // sigmoid(2 y).
  const float a = gelu ? 2 * std::sqrt(2 / std::numbers::pi_v<float>) : 1;
  const float b = gelu ? a * 0.044715f : 0;
  for (int i = 0; i < width; i += kLanes) {
    const Floats x = LoadFloats(gate + i);
    const Floats negated = x * hn::MulAdd(x * x, Splat(-b), Splat(-a));
    const Floats divisor =
        Splat(1) + Exp(hn::Min(negated, Splat(-kLeastExponent)));
    StoreFloats(x * LoadFloats(up + i) / divisor, gate + i);
  }
}

void RopeKernel(const float* cos_sin, int head_size, bool interleaved,
                int width, float* heads) {
  const int half = head_size / 2;
  const auto rotate = [&](Floats x, Floats partner, int channel) HWY_ATTR {
    return hn::MulAdd(x, LoadFloats(cos_sin + channel),
                      partner * LoadFloats(cos_sin + head_size + channel));
  };
  for (float* head = heads; head < heads + width; head += head_size) {
    for (int c = 0; c < half; c += kLanes) {
      const Floats low = LoadFloats(head + c);
      const Floats high = LoadFloats(head + half + c);
      StoreFloats(rotate(low, interleaved ? hn::Reverse2(kF32, low) : high, c),
                  head + c);
      StoreFloats(
          rotate(high, interleaved ? hn::Reverse2(kF32, high) : low, half + c),
          head + half + c);
    }
  }
}

const char* TargetName() {
  if (HWY_TARGET == HWY_AVX3) return "AVX-512";
  return HWY_TARGET == HWY_EMU128 ? "portable" : hwy::TargetName(HWY_TARGET);
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(RmsNormKernel);
HWY_EXPORT(AddKernel);
HWY_EXPORT(GateKernel);
HWY_EXPORT(RopeKernel);
HWY_EXPORT(TargetName);

void RmsNorm(const float* input, const float* weight, float epsilon, int width,
             float* output) {
  HWY_DYNAMIC_DISPATCH(RmsNormKernel)(input, weight, epsilon, width, output);
}

void Add(const float* addend, int width, float* sum) {
  HWY_DYNAMIC_DISPATCH(AddKernel)(addend, width, sum);
}

void Gate(const float* up, int width, bool gelu, float* gate) {
  HWY_DYNAMIC_DISPATCH(GateKernel)(up, width, gelu, gate);
}

void Rope(const float* cos_sin, int head_size, bool interleaved, int width,
          float* heads) {
  HWY_DYNAMIC_DISPATCH(RopeKernel)(cos_sin, head_size, interleaved, width,
                                   heads);
}

const char* InstructionSet() { return HWY_DYNAMIC_DISPATCH(TargetName)(); }

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
