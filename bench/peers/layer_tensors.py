"""The tensors of one layer in a GGUF file, with the types that Q4_K_M gives them."""

from collections.abc import Iterator
from typing import Any

import gguf

from peers.shapes import Settings

F32, Q4_K, Q5_0, Q6_K, Q8_0 = (
    gguf.GGMLQuantizationType[name] for name in ("F32", "Q4_K", "Q5_0", "Q6_K", "Q8_0")
)

Tensor = tuple[str, tuple[int, ...], Any]


def list_delta_net(architecture: str, settings: Settings, finer: Any) -> Iterator[Tensor]:
    hidden = settings["embedding_length"]
    values, heads = settings["ssm.inner_size"], settings["ssm.time_step_rank"]
    channels = 2 * settings["ssm.group_count"] * settings["ssm.state_size"] + values
    yield "attn_qkv.weight", (channels, hidden), finer
    yield "attn_gate.weight", (values, hidden), Q4_K
    if architecture == "qwen3next":
        yield "ssm_ba.weight", (2 * heads, hidden), Q4_K
    else:
        yield "ssm_alpha.weight", (heads, hidden), Q4_K
        yield "ssm_beta.weight", (heads, hidden), Q4_K
    yield "ssm_conv1d.weight", (channels, settings["ssm.conv_kernel"]), F32
    yield "ssm_a", (heads,), F32
    yield "ssm_dt.bias", (heads,), F32
    yield "ssm_norm.weight", (values // heads,), F32
    yield "ssm_out.weight", (hidden, values), Q4_K


def list_attention(architecture: str, settings: Settings, finer: Any) -> Iterator[Tensor]:
    hidden, size = settings["embedding_length"], settings["attention.key_length"]
    queries = size * settings["attention.head_count"]
    keys = size * settings["attention.head_count_kv"]
    yield "attn_q.weight", (queries * (2 if "ssm.inner_size" in settings else 1), hidden), Q4_K
    yield "attn_k.weight", (keys, hidden), Q4_K
    yield "attn_v.weight", (keys, hidden), finer
    if architecture not in ("llama", "inkling2_loop"):
        yield "attn_q_norm.weight", (size,), F32
        yield "attn_k_norm.weight", (size,), F32
    if architecture in ("muse-glimmer", "inkling2_loop"):
        yield "attn_gate.weight", (queries, hidden), Q4_K
    yield "attn_output.weight", (hidden, queries), Q4_K


def list_feed_forward(architecture: str, settings: Settings, finer: Any) -> Iterator[Tensor]:
    hidden = settings["embedding_length"]

    def mlp(suffix: str, size: int, *experts: int) -> Iterator[Tensor]:
        if architecture == "inkling2_loop":
            yield f"ffn_gate_up{suffix}.weight", (*experts, 2 * size, hidden), Q4_K
        else:
            yield f"ffn_gate{suffix}.weight", (*experts, size, hidden), Q4_K
            yield f"ffn_up{suffix}.weight", (*experts, size, hidden), Q4_K
        # A row that is no whole number of long runs takes a type with short ones.
        down = finer if size % 256 == 0 else {Q4_K: Q5_0, Q6_K: Q8_0}[finer]
        yield f"ffn_down{suffix}.weight", (*experts, hidden, size), down

    if "expert_count" not in settings:
        yield from mlp("", settings["feed_forward_length"])
        return
    yield "ffn_gate_inp.weight", (settings["expert_count"], hidden), F32
    yield from mlp("_exps", settings["expert_feed_forward_length"], settings["expert_count"])
    if shared := settings.get("expert_shared_feed_forward_length"):
        yield "ffn_gate_inp_shexp.weight", (hidden,), F32
        yield from mlp("_shexp", shared)


def list_inkling(layer: int, settings: Settings) -> Iterator[Tensor]:
    """All that such a layer has beside the matrices of attention and of the experts."""
    hidden, size = settings["embedding_length"], settings["attention.key_length"]
    heads, kv_heads = settings["attention.head_count"], settings["attention.head_count_kv"]
    states, taps = settings["attention.relative_length"], settings["shortconv.l_cache"]
    slides = settings["attention.sliding_window_pattern"][layer]
    for norm in ["attn"] if slides else ["attn_q_inp", "attn_k_inp", "attn_v_inp"]:
        yield f"{norm}_norm.weight", (hidden,), F32
    yield "ffn_norm.weight", (hidden,), F32
    if layer > 0:
        yield "attn_res_query.weight", (1 if slides else 3, hidden), F32
    yield "ffn_res_query.weight", (hidden,), F32
    yield "attn_q_clip.weight", (heads, size), F32
    yield "attn_sink_proj.weight", (heads, hidden), Q4_K
    yield "attn_rel.weight", (heads * states, hidden), Q4_K
    yield "attn_rel_bias.weight", (settings["attention.relative_extent"], states), F32
    yield "attn_rel_clip.weight", (heads, states), F32
    for part in "kv":
        yield f"attn_{part}_conv.weight", (kv_heads * size, taps), F32
        if not slides:
            yield f"attn_{part}_conv_proj.weight", (kv_heads * taps, hidden), Q4_K
    for half in ("attn", "ffn"):
        yield f"{half}_post_conv.weight", (hidden, taps), F32
    if not settings["loop.start"] <= layer < settings["loop.end"]:
        return
    rank = settings["loop.gate_rank"]
    yield "loop_msg_query.weight", (4, hidden), F32
    for part in ("q", "k", "v", "ffn"):
        yield f"loop_{part}_ctrl_down.weight", (rank, 2 * hidden), F32
        yield f"loop_{part}_ctrl_gain.weight", (hidden, rank), F32
        yield f"loop_{part}_ctrl_forget.weight", (hidden, rank), F32


def list_layer(layer: int, architecture: str, settings: Settings) -> Iterator[Tensor]:
    layers, hidden = settings["block_count"], settings["embedding_length"]
    # llama-quantize gives some tensors more bits in these layers.
    eighth = layers // 8
    is_finer = layer < eighth or layer >= 7 * layers // 8 or (layer - eighth) % 3 == 2
    finer = Q6_K if is_finer else Q4_K
    hybrid = "ssm.inner_size" in settings
    if architecture == "inkling2_loop":
        yield from list_inkling(layer, settings)
    else:
        norms = ["attn", "post_attention" if hybrid else "ffn"]
        norms += ["post_attention", "post_ffw"] if architecture == "muse-glimmer" else []
        yield from ((f"{norm}_norm.weight", (hidden,), F32) for norm in norms)
    recurs = hybrid and (layer + 1) % settings["full_attention_interval"] != 0
    yield from (list_delta_net if recurs else list_attention)(architecture, settings, finer)
    yield from list_feed_forward(architecture, settings, finer)
