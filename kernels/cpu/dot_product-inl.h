// The instruction that multiplies four bytes by four, and adds all to a 32-bit
// sum: x86's VNNI and Arm's SDOT. It is in assembly so that the code around it
// needs no instruction set of its own.

#if defined(PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_
#undef PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_
#else
#define PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_
#endif

#include "kernels/cpu/vector-inl.h"

#ifdef PSA_EMULATE_VNNI
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/dpwssd.h>
#elif HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
#include <cpuid.h>
#elif HWY_TARGET == HWY_NEON
#include <sys/auxv.h>
#endif

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

inline constexpr bool kMayHaveDotProduct =
    HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2 || HWY_TARGET == HWY_NEON;

#if HWY_TARGET == HWY_NEON
inline bool HasMatrixProduct() {
  return (getauxval(AT_HWCAP2) & HWCAP2_I8MM) != 0;
}

// i8mm's SMMLA. Each operand is two rows of eight signed bytes, and lane 2i + j
// gains the dot product of row i of `a` with row j of `b`.
HWY_INLINE void AddMatrixProduct(Bytes a, Ints b, Ints& sums) {
  asm(".arch_extension i8mm\nsmmla %0.4s, %1.16b, %2.16b"
      : "+w"(sums.raw)
      : "w"(a.raw), "w"(b.raw));
}
#endif

// Names the dot product instruction, or returns null if the processor lacks it.
inline const char* DotProductName() {
#ifdef PSA_EMULATE_VNNI
  return "emulated VNNI";
#elif HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
  unsigned a = 0, b = 0, c = 0, d = 0;
  __get_cpuid_count(7, HWY_TARGET == HWY_AVX3 ? 0 : 1, &a, &b, &c, &d);
  return (HWY_TARGET == HWY_AVX3 ? c & bit_AVX512VNNI : a & bit_AVXVNNI) != 0
             ? "VNNI"
             : nullptr;
#elif HWY_TARGET == HWY_NEON
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMDDP) == 0) return nullptr;
  return HasMatrixProduct() ? "SDOT and i8mm" : "SDOT";
#else
  return nullptr;
#endif
}

// See kUnsignedZero for `bytes`.
HWY_INLINE void AddDotProduct([[maybe_unused]] Bytes bytes,
                              [[maybe_unused]] Ints signed_bytes,
                              [[maybe_unused]] Ints& sums) {
#ifdef PSA_EMULATE_VNNI
  sums.raw = simde_mm256_dpbusd_epi32(sums.raw, bytes.raw, signed_bytes.raw);
#elif HWY_TARGET == HWY_AVX3
  asm("vpdpbusd %2, %1, %0"
      : "+v"(sums.raw)
      : "v"(bytes.raw), "v"(signed_bytes.raw));
#elif HWY_TARGET == HWY_AVX2
  asm("%{vex%} vpdpbusd %2, %1, %0"
      : "+x"(sums.raw)
      : "x"(bytes.raw), "x"(signed_bytes.raw));
#elif HWY_TARGET == HWY_NEON
  asm(".arch_extension dotprod\nsdot %0.4s, %1.16b, %2.16b"
      : "+w"(sums.raw)
      : "w"(bytes.raw), "w"(signed_bytes.raw));
#endif
}

// VNNI's sum of two products of signed 16-bit numbers. Not for Arm.
HWY_INLINE void AddDotProduct([[maybe_unused]] Shorts a,
                              [[maybe_unused]] Shorts b,
                              [[maybe_unused]] Ints& sums) {
#ifdef PSA_EMULATE_VNNI
  sums.raw = simde_mm256_dpwssd_epi32(sums.raw, a.raw, b.raw);
#elif HWY_TARGET == HWY_AVX3
  asm("vpdpwssd %2, %1, %0" : "+v"(sums.raw) : "v"(a.raw), "v"(b.raw));
#elif HWY_TARGET == HWY_AVX2
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums.raw) : "x"(a.raw), "x"(b.raw));
#endif
}

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_
