"""Writes a GGUF file of random Q4_K_M weights in a real model's shapes, to time servers with.

    python -m peers.random_model SHAPE TOKENIZER_GGUF OUTPUT [--layers N]

Its replies are noise and its attention is nearly even, so it says nothing of sparsity.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf
import numpy as np

F32, Q4_K, Q6_K = (gguf.GGMLQuantizationType[name] for name in ("F32", "Q4_K", "Q6_K"))

# By name: the architecture, the vocabulary's size, whether the output is tied, and the settings.
SHAPES: dict[str, tuple[str, int, bool, dict[str, int]]] = {
    "llama3.2-1b": (
        "llama",
        128256,
        True,
        {
            "block_count": 16,
            "embedding_length": 2048,
            "feed_forward_length": 8192,
            "attention.head_count": 32,
            "attention.head_count_kv": 8,
            "attention.key_length": 64,
        },
    ),
    "qwen3-30b-a3b": (
        "qwen3moe",
        151936,
        False,
        {
            "block_count": 48,
            "embedding_length": 2048,
            "feed_forward_length": 6144,
            "attention.head_count": 32,
            "attention.head_count_kv": 4,
            "attention.key_length": 128,
            "expert_count": 128,
            "expert_used_count": 8,
            "expert_feed_forward_length": 768,
        },
    ),
    "qwen3.5-2b": (
        "qwen35",
        248320,
        True,
        {
            "block_count": 24,
            "embedding_length": 2048,
            "feed_forward_length": 6144,
            "attention.head_count": 8,
            "attention.head_count_kv": 2,
            "attention.key_length": 256,
            "rope.dimension_count": 64,
            "full_attention_interval": 4,
            "ssm.conv_kernel": 4,
            "ssm.state_size": 128,
            "ssm.group_count": 16,
            "ssm.time_step_rank": 16,
            "ssm.inner_size": 2048,
        },
    ),
}

Tensor = tuple[str, tuple[int, ...], Any]


def list_layer(layer: int, architecture: str, settings: dict[str, int]) -> Iterator[Tensor]:
    layers, hidden = settings["block_count"], settings["embedding_length"]
    # llama-quantize gives some tensors more bits in these layers.
    eighth = layers // 8
    is_finer = layer < eighth or layer >= 7 * layers // 8 or (layer - eighth) % 3 == 2
    finer = Q6_K if is_finer else Q4_K
    hybrid = "ssm.inner_size" in settings
    yield "attn_norm.weight", (hidden,), F32
    yield f"{'post_attention' if hybrid else 'ffn'}_norm.weight", (hidden,), F32

    if hybrid and (layer + 1) % settings["full_attention_interval"] != 0:
        values, heads = settings["ssm.inner_size"], settings["ssm.time_step_rank"]
        channels = 2 * settings["ssm.group_count"] * settings["ssm.state_size"] + values
        yield "attn_qkv.weight", (channels, hidden), finer
        yield "attn_gate.weight", (values, hidden), Q4_K
        yield "ssm_alpha.weight", (heads, hidden), Q4_K
        yield "ssm_beta.weight", (heads, hidden), Q4_K
        yield "ssm_conv1d.weight", (channels, settings["ssm.conv_kernel"]), F32
        yield "ssm_a", (heads,), F32
        yield "ssm_dt.bias", (heads,), F32
        yield "ssm_norm.weight", (values // heads,), F32
        yield "ssm_out.weight", (hidden, values), Q4_K
    else:
        size = settings["attention.key_length"]
        queries = size * settings["attention.head_count"]
        keys = size * settings["attention.head_count_kv"]
        yield "attn_q.weight", (queries * (2 if hybrid else 1), hidden), Q4_K
        yield "attn_k.weight", (keys, hidden), Q4_K
        yield "attn_v.weight", (keys, hidden), finer
        if architecture != "llama":
            yield "attn_q_norm.weight", (size,), F32
            yield "attn_k_norm.weight", (size,), F32
        yield "attn_output.weight", (hidden, queries), Q4_K

    inner, suffix = settings["feed_forward_length"], ""
    experts: tuple[int, ...] = ()
    if "expert_count" in settings:
        inner, suffix = settings["expert_feed_forward_length"], "_exps"
        experts = (settings["expert_count"],)
        yield "ffn_gate_inp.weight", (*experts, hidden), F32
    yield f"ffn_gate{suffix}.weight", (*experts, inner, hidden), Q4_K
    yield f"ffn_up{suffix}.weight", (*experts, inner, hidden), Q4_K
    yield f"ffn_down{suffix}.weight", (*experts, hidden, inner), finer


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
    else:
        runs[:, -2:] = np.array([1.1e-5], np.float16).view(np.uint8)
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
    settings = settings | {
        "block_count": arguments.layers or settings["block_count"],
        "context_length": 32768,
        "attention.value_length": settings["attention.key_length"],
    }

    writer = gguf.GGUFWriter(arguments.output, architecture)
    for key, number in settings.items():
        writer.add_uint32(f"{architecture}.{key}", number)
    # OpenVINO opens no file without it.
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q4_K_M)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_rope_freq_base(1e6)
    if architecture == "qwen35":
        writer.add_rope_dimension_sections([11, 11, 10, 0])
    copy_tokenizer(arguments.tokenizer, vocabulary, writer)

    table = (vocabulary, settings["embedding_length"])
    tensors: list[Tensor] = [("token_embd.weight", table, Q6_K if tied else Q4_K)]
    tensors.append(("output_norm.weight", table[1:], F32))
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
