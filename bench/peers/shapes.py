"""The settings of real models, by their keys in a GGUF file."""

from typing import Any

Settings = dict[str, Any]

# By name: the architecture, the vocabulary's size, whether the output is tied, and the settings.
SHAPES: dict[str, tuple[str, int, bool, Settings]] = {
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
            "rope.dimension_sections": [11, 11, 10, 0],
        },
    ),
    "qwen3-vl-2b": (
        "qwen3vl",
        151936,
        True,
        {
            "block_count": 28,
            "embedding_length": 2048,
            "feed_forward_length": 6144,
            "attention.head_count": 16,
            "attention.head_count_kv": 8,
            "attention.key_length": 128,
            "rope.dimension_sections": [24, 20, 20, 0],
        },
    ),
    "qwen3-next-80b-a3b": (
        "qwen3next",
        151936,
        False,
        {
            "block_count": 48,
            "embedding_length": 2048,
            "feed_forward_length": 5120,
            "attention.head_count": 16,
            "attention.head_count_kv": 2,
            "attention.key_length": 256,
            "rope.dimension_count": 64,
            "full_attention_interval": 4,
            "ssm.conv_kernel": 4,
            "ssm.state_size": 128,
            "ssm.group_count": 16,
            "ssm.time_step_rank": 32,
            "ssm.inner_size": 4096,
            "expert_count": 512,
            "expert_used_count": 10,
            "expert_feed_forward_length": 512,
            "expert_shared_feed_forward_length": 512,
        },
    ),
    "muse-glimmer-30b": (
        "muse-glimmer",
        202048,
        False,
        {
            "block_count": 52,
            "embedding_length": 6656,
            "feed_forward_length": 19968,
            "attention.head_count": 32,
            "attention.head_count_kv": 2,
            "attention.key_length": 128,
            "attention.sliding_window": 2048,
            "logit_scale": 0.196,
            "final_logit_softcapping": 20.0,
        },
    ),
    "inkling-2-mini": (
        "inkling2_loop",
        201024,
        False,
        {
            "block_count": 24,
            "embedding_length": 2304,
            "attention.head_count": 24,
            "attention.head_count_kv": 8,
            "attention.key_length": 128,
            "attention.sliding_window": 1024,
            "attention.relative_length": 16,
            "attention.relative_extent": 1024,
            "attention.qk_clip": 22.6,
            "attention.relative_clip": 8.0,
            "attention.log_scale_floor": 8192,
            "attention.log_scale_alpha": 0.1,
            "attn_res.block_size": 6,
            "shortconv.l_cache": 4,
            "rope.dimension_count": 0,
            "expert_count": 128,
            "expert_used_count": 8,
            "expert_feed_forward_length": 1152,
            "expert_weights_scale": 8.0,
            "activation.situ_beta": 4.0,
            "activation.situ_linear_beta": 25.0,
            "final_logit_softcapping": 30.0,
            "vocab_size": 201024,
            "vocab_size_unpadded": 201024,
            "loop.start": 6,
            "loop.end": 18,
            "loop.count": 3,
            "loop.gate_rank": 64,
        },
    ),
}


def with_layers(settings: Settings, layers: int) -> Settings:
    """A loop ends with the model, if that now ends sooner."""
    settings = settings | {"block_count": layers}
    if "loop.end" not in settings:
        return settings
    block = settings["attn_res.block_size"]
    return settings | {
        "loop.end": min(settings["loop.end"], layers),
        "attention.sliding_window_pattern": [(i + 1) % block != 0 for i in range(layers)],
    }
