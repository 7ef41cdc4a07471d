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
#elif HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
#include <cpuid.h>
#elif HWY_TARGET == HWY_NEON
#include <sys/auxv.h>
#endif

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

inline constexpr bool kMayHaveDotProduct =
    HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2 || HWY_TARGET == HWY_NEON;

// Null if the processor lacks it.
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
  return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0 ? "SDOT" : nullptr;
#else
  return nullptr;
#endif
}

// On Arm, `bytes` must be below 128.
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

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DOT_PRODUCT_INL_H_
