"""Prints dequantized.txt: random runs of each tensor type, as the `gguf` package reads them.

A line is the type's GGUF number, its bytes in hexadecimal, and the weights.
"""

import gguf
import numpy as np

TYPES = "F32 F16 BF16 Q4_0 Q4_1 Q5_0 Q5_1 Q8_0 Q2_K Q3_K Q4_K Q5_K Q6_K IQ4_NL IQ4_XS"
TYPES += " IQ1_S IQ1_M IQ2_XXS IQ2_XS IQ2_S IQ3_XXS IQ3_S MXFP4"


def main() -> None:
    random = np.random.default_rng(1)
    for name in TYPES.split():
        kind = gguf.GGMLQuantizationType[name]
        run_weights, run_bytes = gguf.GGML_QUANT_SIZES[kind]
        size = max(1, 64 // run_weights) * run_bytes
        while True:
            data = random.integers(0, 256, size, dtype=np.uint8)
            with np.errstate(invalid="ignore", over="ignore"):
                weights = gguf.dequantize(data, kind)
            if np.isfinite(weights).all():
                break
        print(kind.value, data.tobytes().hex(), *(f"{weight:.7g}" for weight in weights))


if __name__ == "__main__":
    main()
