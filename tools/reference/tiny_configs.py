"""The settings of the tiny models that recorded_models.py records."""

from common import Json

VOCABULARY = 275
SIZES: Json = {
    "num_hidden_layers": 2,
    "vocab_size": VOCABULARY,
    "max_position_embeddings": 32768,
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 32,
}
QWEN3_MOE = SIZES | {"num_experts": 6, "num_experts_per_tok": 3, "moe_intermediate_size": 32}
QWEN35 = SIZES | {
    "num_hidden_layers": 4,
    "head_dim": 128,
    "layer_types": ["linear_attention", "full_attention"] * 2,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "linear_key_head_dim": 32,
    "linear_value_head_dim": 32,
    "rope_parameters": {
        "rope_type": "default",
        "rope_theta": 1e7,
        "partial_rotary_factor": 0.25,
        "mrope_section": [6, 5, 5],
        "mrope_interleaved": True,
    },
}
QWEN35_MOE = QWEN35 | {
    "num_experts": 4,
    "num_experts_per_tok": 2,
    "moe_intermediate_size": 32,
    "shared_expert_intermediate_size": 64,
}
MINISTRAL3 = SIZES | {
    "model_type": "ministral3",
    "rope_parameters": {
        "rope_type": "yarn",
        "rope_theta": 1e6,
        "factor": 1024.0,
        "original_max_position_embeddings": 32,
        "mscale": 1.0,
        "mscale_all_dim": 1.0,
        "llama_4_scaling_beta": 0.3,
    },
}
GEMMA4 = SIZES | {
    "head_dim": 256,
    "global_head_dim": 512,
    "sliding_window": 40,
    "layer_types": ["sliding_attention", "full_attention"],
    "final_logit_softcapping": 3.0,
}
GEMMA4_EDGE = GEMMA4 | {
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_kv_shared_layers": 2,
    "use_double_wide_mlp": True,
    "hidden_size_per_layer_input": 32,
    "vocab_size_per_layer_input": VOCABULARY,
}
GEMMA4_LARGE = GEMMA4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1}
GEMMA4_MOE = GEMMA4_LARGE | {
    "hidden_size_per_layer_input": 0,
    "enable_moe_block": True,
    "num_experts": 4,
    "top_k_experts": 2,
    "moe_intermediate_size": 32,
}
GPT_OSS = SIZES | {
    "max_position_embeddings": 131072,
    "num_local_experts": 4,
    "num_experts_per_tok": 2,
    "sliding_window": 40,
}
QWEN3_VL: Json = {
    "rope_parameters": {
        "rope_type": "default",
        "rope_theta": 5e6,
        "mrope_section": [6, 5, 5],
        "mrope_interleaved": True,
    }
}
QWEN3_NEXT = QWEN35_MOE | {
    "rope_parameters": {"rope_type": "default", "rope_theta": 1e7, "partial_rotary_factor": 0.25}
}
MUSE_GLIMMER = SIZES | {
    "num_hidden_layers": 5,
    "sliding_window": 40,
    "final_logit_softcapping": 3.0,
    "output_multiplier": 0.75,
    "qk_scale_factor": 1.5,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "rope_parameters": {"rope_type": "default", "rope_theta": 5e5},
}
# The clips, the caps and the floor are low enough to take effect.
INKLING: Json = {
    "num_hidden_layers": 4,
    "layer_types": ["hybrid_sliding", "hybrid"] * 2,
    "n_layers_per_attn_res_block": 2,
    "vocab_size": VOCABULARY + 13,
    "unpadded_vocab_size": VOCABULARY,
    "max_position_embeddings": 32768,
    "eos_token_id": 2,
    "hidden_size": 64,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "head_dim": 32,
    "swa_num_attention_heads": 2,
    "swa_num_key_value_heads": 1,
    "swa_head_dim": 32,
    "sliding_window_size": 40,
    "d_rel": 4,
    "rel_extent": 70,
    "log_scaling_n_floor": 20,
    "log_scaling_alpha": 0.3,
    "qk_l2_clip_threshold": 3.0,
    "rel_l2_clip_threshold": 1.0,
    "moe_intermediate_size": 32,
    "n_routed_experts": 4,
    "num_experts_per_tok": 2,
    "route_scale": 1.5,
    "mlp_gate_softcap": 2.0,
    "mlp_up_softcap": 3.0,
    "final_logit_softcapping": 3.0,
}
# All experts are used, since in so many layers rounding would change some choice.
INKLING_LOOP = INKLING | {
    "num_experts_per_tok": 4,
    "num_hidden_layers": 8,
    "layer_types": ["hybrid_sliding", "hybrid"] * 4,
    "loop_config": {
        "core_start": 2,
        "core_end": 6,
        "num_passes": 3,
        "gate_rank": 32,
        "is_varloop": False,
    },
}
VISION: Json = {"hidden_size": 16, "intermediate_size": 16}
QWEN_VISION = VISION | {
    "depth": 1,
    "num_heads": 2,
    "out_hidden_size": 64,
    "num_position_embeddings": 4,
}
QWEN3_VL_VISION = QWEN_VISION | {"deepstack_visual_indexes": [0]}
SMALL_VISION = VISION | {"num_hidden_layers": 1, "num_attention_heads": 2}

# By name: the model_type and its settings.
MODELS: dict[str, tuple[str, Json]] = {
    "mixtral": ("mixtral", SIZES | {"num_local_experts": 4}),
    "qwen3_moe": ("qwen3_moe", QWEN3_MOE | {"norm_topk_prob": True}),
    "qwen3_moe_mixed": ("qwen3_moe", QWEN3_MOE | {"mlp_only_layers": [0]}),
    "qwen35": (
        "qwen3_5",
        {
            "text_config": QWEN35,
            "tie_word_embeddings": True,
            "vision_config": QWEN_VISION,
        },
    ),
    "qwen35_moe": ("qwen3_5_moe_text", QWEN35_MOE),
    "ministral3": (
        "mistral3",
        {
            "text_config": MINISTRAL3,
            "vision_config": SMALL_VISION,
        },
    ),
    "gemma4_edge": ("gemma4", {"text_config": GEMMA4_EDGE}),
    "gemma4_unified": ("gemma4_unified_text", GEMMA4_LARGE),
    "gemma4_moe": ("gemma4_text", GEMMA4_MOE),
    "gpt_oss": ("gpt_oss", GPT_OSS),
    "gpt_oss_mxfp4": ("gpt_oss", GPT_OSS),
    # The fourth layer has no RoPE.
    "smollm3": ("smollm3", SIZES | {"num_hidden_layers": 5, "pad_token_id": None}),
    "qwen3_vl": (
        "qwen3_vl",
        {
            "text_config": SIZES | QWEN3_VL,
            "vision_config": QWEN3_VL_VISION,
            "tie_word_embeddings": True,
        },
    ),
    # Two of its experts' sizes must differ, or a transposed tensor would not show.
    "qwen3_vl_moe": (
        "qwen3_vl_moe",
        {
            "text_config": QWEN3_MOE | QWEN3_VL | {"moe_intermediate_size": 96},
            "vision_config": QWEN3_VL_VISION,
        },
    ),
    "qwen3_next": ("qwen3_next", QWEN3_NEXT),
    "muse_glimmer": (
        "muse_glimmer",
        {
            "text_config": MUSE_GLIMMER,
            "vision_config": SMALL_VISION | {"pos_emb_height": 2, "pos_emb_width": 2},
            "out_hidden_size": 64,
            "projector_hidden_size": 16,
        },
    ),
    "inkling2_loop": (
        "inkling2_loop",
        {
            "text_config": INKLING_LOOP,
            "vision_config": SMALL_VISION
            | {
                "text_hidden_size": 64,
                "projection_hidden_dim": 16,
                "patch_size": 2,
                "posemb_grid_size": 2,
            },
        },
    ),
    # Its experts are in NVFP4 and MXFP8.
    "inkling2_packed": ("inkling2_loop_text", INKLING_LOOP),
    "inkling2": ("inkling2_text", INKLING),
}
# llama.cpp has no dense layers in the first, and the others convert as their siblings do.
ONLY_FOLDERS = {"qwen3_moe_mixed", "gemma4_unified", "inkling2_packed"}
CONVERTER_OPTIONS: dict[str, Json] = {"qwen3_moe": {"fuse_qkv": True}}
