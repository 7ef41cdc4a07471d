"""Writes a GGUF file of random Q4_K_M weights in a real model's shapes, to time servers with.

    python -m peers.random_model SHAPE TOKENIZER_GGUF OUTPUT [--layers N]

Its replies are noise and its attention is nearly even, so it says nothing of sparsity.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import gguf
import numpy as np

from peers.layer_tensors import F32, Q4_K, Q5_0, Q6_K, Tensor, list_layer
from peers.shapes import SHAPES, with_layers


def fill(tensor: Tensor, random: Any) -> Any:
    name, shape, kind = tensor
    if kind == F32:
        if len(shape) == 1:
            return np.full(shape, -0.1 if name.endswith("ssm_a") else 1, np.float32)
        return random.normal(0, shape[-1] ** -0.5, shape).astype(np.float32)
    run_weights, run_bytes = gguf.GGML_QUANT_SIZES[kind]
    runs = random.integers(0, 256, (math.prod(shape) // run_weights, run_bytes), dtype=np.uint8)
    # Weights are about 0.015 either side of 0. Embeddings are much larger, so that tokens stay
    # distinct through the layers, and choose different experts.
    reach = 100 if name == "token_embd.weight" and kind == Q4_K else 1
    if kind == Q4_K:
        runs[:, :4] = (reach * np.array([6e-5, 4.5e-4])).astype(np.float16).view(np.uint8)
    elif kind == Q6_K:
        runs[:, -2:] = np.array([1.1e-5], np.float16).view(np.uint8)
    else:
        runs[:, :2] = np.array([1.6e-3 if kind == Q5_0 else 2e-4], np.float16).view(np.uint8)
    return runs


def copy_tokenizer(source: Path, size: int, writer: Any) -> None:
    fields = gguf.GGUFReader(source).fields

    def read(key: str) -> Any:
        return fields[f"tokenizer.ggml.{key}"].contents()

    padding = range(size - len(read("tokens")))
    writer.add_tokenizer_model(read("model"))
    writer.add_tokenizer_pre(read("pre"))
    writer.add_token_list(read("tokens") + [f"unused{number}" for number in padding])
    writer.add_token_types(read("token_type") + [gguf.TokenType.NORMAL.value] * len(padding))
    writer.add_token_merges(read("merges"))
    writer.add_eos_token_id(read("eos_token_id"))
    if "tokenizer.ggml.bos_token_id" in fields:
        writer.add_bos_token_id(read("bos_token_id"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("tokenizer", type=Path, help="a GGUF file with byte-level BPE")
    parser.add_argument("output", type=Path, help="a new file")
    parser.add_argument("--layers", type=int, help="fewer than the model has")
    arguments = parser.parse_args()
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists")
    architecture, vocabulary, tied, settings = SHAPES[arguments.shape]
    settings = with_layers(settings, arguments.layers or settings["block_count"]) | {
        "context_length": 32768,
        "attention.value_length": settings["attention.key_length"],
    }

    writer = gguf.GGUFWriter(arguments.output, architecture)
    for key, value in settings.items():
        add = {int: writer.add_uint32, float: writer.add_float32, list: writer.add_array}
        add[type(value)](f"{architecture}.{key}", value)
    # OpenVINO opens no file without it.
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q4_K_M)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_rope_freq_base(1e6)
    copy_tokenizer(arguments.tokenizer, vocabulary, writer)

    table = (vocabulary, settings["embedding_length"])
    tensors: list[Tensor] = [("token_embd.weight", table, Q6_K if tied else Q4_K)]
    tensors.append(("output_norm.weight", table[1:], F32))
    if architecture == "inkling2_loop":
        for name in ("token_embd_norm", "output_res_query"):
            tensors.append((f"{name}.weight", table[1:], F32))
    if not tied:
        tensors.append(("output.weight", table, Q6_K))
    for layer in range(settings["block_count"]):
        tensors += [
            (f"blk.{layer}.{t[0]}", *t[1:]) for t in list_layer(layer, architecture, settings)
        ]
    for name, shape, kind in tensors:
        run_weights, run_bytes = gguf.GGML_QUANT_SIZES[kind]
        size = math.prod(shape) // run_weights * run_bytes
        writer.add_tensor_info(name, shape, np.dtype(np.float32), size, kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    random = np.random.default_rng(1)
    for tensor in tensors:
        writer.write_tensor_data(fill(tensor, random))
    writer.close()


if __name__ == "__main__":
    main()
