"""Writes worker/engine/testdata/family_logits.json, from transformers in float32.

The models are those of model/testing/tiny_model.cc, with the same seeded weights.
"""

import random

import numpy as np
import torch
from common import Json, split_mix, write_rows
from logits import make_case
from transformers import AutoConfig, AutoModelForCausalLM

USUAL: Json = {
    "num_hidden_layers": 2,
    "vocab_size": 275,
    "max_position_embeddings": 4096,
    "hidden_size": 128,
    "intermediate_size": 160,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 32,
    "rms_norm_eps": 1e-5,
    "tie_word_embeddings": False,
}

FAMILIES: dict[str, Json] = {
    "llama2": {
        "model_type": "llama",
        "num_key_value_heads": 4,
        "rope_scaling": {"rope_type": "linear", "factor": 4.0},
    },
    "llama3": {
        "model_type": "llama",
        "rope_theta": 500000,
        "rope_scaling": {
            "rope_type": "llama3",
            "factor": 8.0,
            "original_max_position_embeddings": 64,
            "low_freq_factor": 1.0,
            "high_freq_factor": 4.0,
        },
    },
    "mistral": {"model_type": "mistral", "num_key_value_heads": 1, "sliding_window": 48},
    "qwen2": {
        "model_type": "qwen2",
        "hidden_size": 224,
        "num_attention_heads": 7,
        "num_key_value_heads": 1,
        "tie_word_embeddings": True,
        "rope_theta": 1000000,
    },
    "qwen3": {
        "model_type": "qwen3",
        "head_dim": 128,
        "rope_theta": 1000000,
        "rope_scaling": {
            "rope_type": "yarn",
            "factor": 4.0,
            "original_max_position_embeddings": 1024,
        },
    },
    "gemma3": {
        "model_type": "gemma3_text",
        "num_hidden_layers": 7,
        "head_dim": 64,
        "query_pre_attn_scalar": 64,
        "sliding_window": 40,
        "tie_word_embeddings": True,
        "rope_theta": 1000000,
        "rope_scaling": {"rope_type": "linear", "factor": 8.0},
    },
}


def generate(name: str, count: int, is_gemma: bool) -> torch.Tensor:
    levels = torch.from_numpy((split_mix(name, count) >> 57).astype(np.float32)) - 64
    if name.endswith("norm.weight"):
        return levels / 128 + (0 if is_gemma else 1)
    return levels / (128 if name.endswith(".bias") else 512)


def case(family: str) -> Json:
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**USUAL | FAMILIES[family]))
    for name, weight in model.named_parameters():
        weight.data = generate(name, weight.numel(), family == "gemma3").view_as(weight)
    # Prefill passes every window, and decode crosses two edges of blocks.
    tokens = random.Random(family).choices(range(USUAL["vocab_size"]), k=135)
    return make_case(family, model, tokens, prefill=90, every=5)


if __name__ == "__main__":
    write_rows("worker/engine/testdata/family_logits.json", map(case, FAMILIES))
