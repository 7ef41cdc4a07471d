"""Writes a random model with the shapes of Llama 3.1 8B, and prints its expected logits.

    large_logits.py GGUF_TO_WRITE > CASES

The file takes 5 GB and has no tokenizer; //worker/reference:compare runs it. Each matrix repeats
a few random rows, so transformers needs little memory for it. Their number is prime, so an offset
that wraps at 32 bits finds other weights.
"""

import json
import sys
from typing import Any

import gguf
import numpy as np
import torch
from logits import make_case
from transformers import AutoModelForCausalLM, LlamaConfig

PERIOD = 509
CONFIG = LlamaConfig(
    vocab_size=128256,
    hidden_size=4096,
    intermediate_size=14336,
    num_hidden_layers=32,
    num_attention_heads=32,
    num_key_value_heads=8,
    max_position_embeddings=131072,
    rms_norm_eps=1e-5,
    rope_theta=500000.0,
)
Q4_K = gguf.GGMLQuantizationType.Q4_K
Q6_K = gguf.GGMLQuantizationType.Q6_K


class Repeating(torch.nn.Module):  # type: ignore[misc]
    """Stands in for a linear layer or an embedding."""

    def __init__(self, name: str, shape: tuple[int, int], rng: Any) -> None:
        super().__init__()
        rows, columns = shape
        self.kind = Q6_K if name.endswith(("down_proj", "v_proj", "lm_head")) else Q4_K
        run_weights, run_bytes = gguf.GGML_QUANT_SIZES[self.kind]
        runs = rng.integers(0, 256, (PERIOD, columns // run_weights, run_bytes), dtype=np.uint8)
        # These scales centre the weights on 0, with a deviation near 0.015.
        if self.kind == Q4_K:
            runs[..., :4] = np.array([6e-5, 4.5e-4], np.float16).view(np.uint8)
        else:
            runs[..., -2:] = np.array([1.1e-5], np.float16).view(np.uint8)
        self.distinct = runs.reshape(PERIOD, -1)
        self.in_file = np.arange(rows) % PERIOD
        self.in_model = self.in_file
        if name.endswith(("q_proj", "k_proj")):
            # GGUF interleaves the two halves of each head.
            self.in_model = self.in_file.reshape(-1, CONFIG.head_dim // 2, 2).swapaxes(1, 2).ravel()

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        rows = torch.from_numpy(gguf.dequantize(self.distinct, self.kind))
        if inputs.is_floating_point():
            return (inputs @ rows.T)[..., self.in_model]
        return rows[inputs % PERIOD]


def build_model() -> Any:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(CONFIG)
    model.model.rotary_emb = type(model.model.rotary_emb)(CONFIG)
    rng = np.random.default_rng(1)
    for name, module in list(model.named_modules()):
        if isinstance(module, torch.nn.Linear | torch.nn.Embedding):
            model.set_submodule(name, Repeating(name, module.weight.shape, rng))
        elif name.endswith("norm"):
            module.weight = torch.nn.Parameter(torch.ones(CONFIG.hidden_size))
    return model


def write_gguf(model: Any, path: str) -> None:
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_block_count(CONFIG.num_hidden_layers)
    writer.add_context_length(CONFIG.max_position_embeddings)
    writer.add_embedding_length(CONFIG.hidden_size)
    writer.add_feed_forward_length(CONFIG.intermediate_size)
    writer.add_head_count(CONFIG.num_attention_heads)
    writer.add_head_count_kv(CONFIG.num_key_value_heads)
    writer.add_layer_norm_rms_eps(CONFIG.rms_norm_eps)
    writer.add_rope_freq_base(CONFIG.rope_parameters["rope_theta"])

    def stored(module: Any) -> Any:
        if isinstance(module, Repeating):
            return module.distinct[module.in_file]
        return module.weight.detach().numpy()

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, CONFIG.num_hidden_layers)
    modules = {names.get_name(name): module for name, module in model.named_modules()}
    del modules[None]
    for name, module in modules.items():
        data = stored(module)
        kind = getattr(module, "kind", None)
        writer.add_tensor_info(f"{name}.weight", data.shape, data.dtype, data.nbytes, kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for module in modules.values():
        writer.write_tensor_data(stored(module))
    writer.close()


def main(path: str) -> None:
    model = build_model()
    write_gguf(model, path)
    tokens = [CONFIG.vocab_size - 1 - 3301 * i for i in range(38)]
    print(json.dumps([make_case("llama-3.1-8b-shapes", model, tokens, prefill=34)]))


if __name__ == "__main__":
    main(sys.argv[1])
