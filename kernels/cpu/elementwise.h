// The small operations of a layer, on one thread. See Backend for their
// meaning. Lengths are multiples of kWidthMultiple.

#ifndef PSA_KERNELS_CPU_ELEMENTWISE_H_
#define PSA_KERNELS_CPU_ELEMENTWISE_H_

namespace psa::kernels::cpu {

void RmsNorm(const float* input, const float* weight, float epsilon, int width,
             float* output);
void Add(const float* addend, int width, float* sum);
void Gate(const float* up, int width, bool gelu, float* gate);
void Rope(const float* cos_sin, int head_size, bool interleaved, int width,
          float* heads);

// The instruction set that the kernels run on, for people to read.
const char* InstructionSet();

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_ELEMENTWISE_H_
