"""Qwen 3.5's multi-token prediction head under transformers, for recorded_models.py."""

from typing import Any

import torch
from common import Json
from logits import sample
from transformers.modeling_layers import MtpModel

DRAFT_TOKENS = 3
REPLY_TOKENS = 24
# A choice between logits nearer than this could fall either way with 8-bit KV.
NEAR_TIE = 0.1


def head_layout(saved: list[list[Any]], settings: Json) -> list[list[Any]]:
    """The head's tensors as Qwen publishes them, which transformers does not save."""
    size, last = settings["hidden_size"], f".layers.{settings['num_hidden_layers'] - 1}."
    norms = ["pre_fc_norm_embedding", "pre_fc_norm_hidden", "norm"]
    return [
        ["mtp.fc.weight", "F32", [size, 2 * size]],
        *([f"mtp.{norm}.weight", "F32", [size]] for norm in norms),
        *(
            [f"mtp.layers.0.{name.partition(last)[2]}", kind, shape]
            for name, kind, shape in saved
            if last in name
        ),
    ]


def draft_logits(head: Any, tokens: list[int], states: torch.Tensor) -> list[torch.Tensor]:
    """The logits of a greedy draft. `states` are the model's for all but the last token."""
    tokens, results = tokens[1:], []
    for _ in range(DRAFT_TOKENS):
        positions = torch.arange(len(tokens))[None]
        if "mrope_section" in head.config.rope_parameters:
            positions = positions[None].expand(4, 1, -1)
        last = head.forward_layer(0, states, positions, None, torch.tensor([tokens]))[:, -1:]
        results.append(head.shared_head(last)[0, 0])
        tokens, states = [*tokens, int(results[-1].argmax())], torch.cat([states, last], 1)
    return results


def clear_choices(steps: list[torch.Tensor]) -> list[int]:
    """The greedy tokens before the first near tie."""
    tokens = []
    for logits in steps:
        (best, second), (token, _) = (part.tolist() for part in logits.topk(2))
        if best - second < NEAR_TIE:
            break
        tokens.append(token)
    return tokens


def make_head_case(name: str, model: Any, prompt: list[int]) -> Json:
    """A greedy reply, the draft after each of its tokens, and some logits of the first draft."""
    config = model.config.get_text_config()
    config.num_mtp_layers, config.mtp_layer_types = 1, ["full_attention"]
    head = MtpModel.from_pretrained(model).eval()
    tokens, drafts = list(prompt), []
    for _ in range(REPLY_TOKENS):
        states = model.get_decoder()(torch.tensor([tokens])).last_hidden_state
        tokens.append(int(model.lm_head(states[0, -1]).argmax()))
        drafts.append(draft_logits(head, tokens, states))
    return {
        "name": name,
        "prompt": prompt,
        "reply": tokens[len(prompt) :],
        "drafts": [clear_choices(draft) for draft in drafts],
        "checks": [sample(len(prompt) + 1 + i, logits) for i, logits in enumerate(drafts[0])],
    }
