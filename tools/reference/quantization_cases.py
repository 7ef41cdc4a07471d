"""Writes what llama.cpp's quantiser does to model/quantize/testdata.

quantization_cases.py LIBGGML_BASE Q4_K_M_FILE...

The files are what llama-quantize made of SmolLM3-3B and SmolLM2-135M-Instruct. The rows of the
second are no multiple of 256 weights.
"""

import ctypes
import hashlib
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from common import Json, split_mix, write_rows

COUNT = 1 << 16


def weights(shape: str) -> Any:
    """As encode_test.cc makes them. Each is exact in a float."""
    parts = split_mix(shape, COUNT).view(np.int8).reshape(COUNT, 8).astype(np.float32)
    bell = parts[:, :4].sum(1) + 2
    with_outliers = bell * np.where(parts[:, 4] > 123, 8, 1)
    chosen = {"bell": bell, "outliers": with_outliers, "positive": bell + 512}[shape]
    return (chosen / 8192).astype(np.float32)


def encoding(ggml: ctypes.CDLL, shape: str, type_name: str) -> Json:
    kind, source = gguf.GGMLQuantizationType[type_name], weights(shape)
    run_weights, run_bytes = gguf.GGML_QUANT_SIZES[kind]
    encoded = np.zeros(COUNT // run_weights * run_bytes, np.uint8)
    rows = map(ctypes.c_int64, (0, 1, COUNT))
    ggml.ggml_quantize_chunk(int(kind), source.ctypes, encoded.ctypes, *rows, None)
    error = gguf.dequantize(encoded, kind) - source
    return {
        "weights": shape,
        "type": int(kind),
        "rms_error": float(np.sqrt(np.mean(error.astype(np.float64) ** 2))),
        # As ExtendHash takes it.
        "hash": hashlib.sha256(bytes(32) + encoded.tobytes()).hexdigest(),
    }


def recipe(path: Path) -> Json:
    """Each kind of tensor, with its shape and its type in every layer."""
    kinds: Json = {}
    for tensor in gguf.GGUFReader(path).tensors:
        layer, name = 0, tensor.name
        if name.startswith("blk."):
            _, layer, name = name.split(".", 2)
        kind = kinds.setdefault(name, {"shape": tensor.shape.tolist()[::-1], "types": {}})
        kind["types"][int(layer)] = int(tensor.tensor_type)
    for kind in kinds.values():
        kind["types"] = [number for _, number in sorted(kind["types"].items())]
    return {"name": path.stem, "tensors": kinds}


def main(library: str, files: list[str]) -> None:
    ggml = ctypes.CDLL(library)
    write_rows(
        "model/quantize/testdata/encodings.json",
        (
            encoding(ggml, shape, kind)
            for shape in ("bell", "outliers", "positive")
            for kind in ("Q8_0", "Q5_0", "Q4_K", "Q6_K")
        ),
    )
    write_rows("model/quantize/testdata/recipes.json", (recipe(Path(file)) for file in files))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
