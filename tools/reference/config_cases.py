"""Writes model/huggingface/testdata/expected.json: how transformers reads config.json."""

import copy
import json
from collections.abc import Iterator

import torch
from common import Json, write_rows
from transformers import AutoConfig, AutoModel

SIZES = {
    "num_hidden_layers": 4,
    "vocab_size": 8,
    "hidden_size": 64,
    "intermediate_size": 8,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 131072,
}
LLAMA3 = {"rope_type": "llama3", "factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
YARN = {"type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32768}
LINEAR = {"rope_type": "linear", "factor": 8.0}

# As transformers 4 wrote them.
CONFIGS: list[Json] = [
    {"model_type": "llama", "num_key_value_heads": None, "rope_scaling": None},
    {"model_type": "llama", "rope_theta": 5e7, "rope_scaling": {"type": "linear", "factor": 4}},
    {
        "model_type": "llama",
        "rope_theta": 500000,
        "head_dim": 32,
        "rope_scaling": LLAMA3 | {"original_max_position_embeddings": 8192},
    },
    {"model_type": "mistral"},
    {"model_type": "mistral", "sliding_window": None},
    {"model_type": "qwen2", "sliding_window": 99, "max_window_layers": 1},
    {
        "model_type": "qwen2",
        "sliding_window": 9,
        "max_window_layers": 1,
        "use_sliding_window": True,
    },
    {"model_type": "qwen3", "rope_theta": 1e6, "rope_scaling": YARN},
    {
        "model_type": "qwen2",
        "rope_scaling": YARN | {"beta_fast": 16, "attention_factor": 1.5, "truncate": False},
    },
    {
        "model_type": "gemma3_text",
        "head_dim": 16,
        "query_pre_attn_scalar": 168,
        "sliding_window_pattern": 2,
        "rope_local_base_freq": 20000,
    },
]
# Gemma 3 4B and up leave out whatever has its default value.
GEMMA3: Json = {
    "model_type": "gemma3",
    "text_config": {"num_hidden_layers": 6, "sliding_window": 1024, "rope_scaling": LINEAR},
}


def describe(config: Json) -> Json:
    text = AutoConfig.for_model(**copy.deepcopy(config)).get_text_config()
    with torch.device("meta"):
        model = AutoModel.from_config(text)
    rotary = type(model.rotary_emb)(text)
    attentions = [layer.self_attn for layer in model.layers]
    usual_window = getattr(text, "sliding_window", None)

    def rope(layer: int) -> Json:
        prefix = "" if hasattr(rotary, "inv_freq") else text.layer_types[layer] + "_"
        frequencies = getattr(rotary, prefix + "inv_freq").tolist()
        return {
            "layer": layer,
            "magnitude": getattr(rotary, prefix + "attention_scaling"),
            "frequencies": [float(f"{frequency:.7g}") for frequency in frequencies],
        }

    return {
        "config": config,
        "head_size": attentions[0].head_dim,
        "kv_heads": text.num_key_value_heads,
        "attention_scale": attentions[0].scaling,
        "windows": [getattr(one, "sliding_window", usual_window) or 0 for one in attentions],
        "ropes": [rope(0)] if hasattr(rotary, "inv_freq") else [rope(0), rope(len(attentions) - 1)],
    }


def cases() -> Iterator[Json]:
    configs = [SIZES | config for config in CONFIGS]
    yield from map(describe, [*configs, GEMMA3])
    # The installed transformers writes RoPE and the layers' types in another way.
    for config in (configs[2], configs[6], configs[9] | {"rope_scaling": LINEAR}):
        yield describe(json.loads(AutoConfig.for_model(**copy.deepcopy(config)).to_json_string()))
    # With six layers, it shows that Muse Glimmer's defaults count from the last.
    for family in ("qwen3_vl", "muse_glimmer"):
        yield describe({"model_type": family, "text_config": SIZES | {"num_hidden_layers": 6}})


if __name__ == "__main__":
    write_rows("model/huggingface/testdata/expected.json", cases())
