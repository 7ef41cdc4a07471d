"""Runs a model under transformers, and keeps a few logits for worker/reference/cases.h."""

import random
from pathlib import Path
from typing import Any

import torch
from common import Json
from transformers import AutoModelForCausalLM, DynamicCache

CHUNK = 512


def load_gguf(path: Path) -> Any:
    return AutoModelForCausalLM.from_pretrained(
        path.parent, gguf_file=path.name, dtype=torch.float32
    )


def sample(length: int, logits: torch.Tensor) -> Json:
    """The likeliest tokens, the best first, and as many drawn at random."""
    ids = logits.topk(6).indices.tolist() + random.Random(length).sample(range(len(logits)), 6)
    return {"length": length, "ids": ids, "logits": [round(logits[i].item(), 4) for i in ids]}


def make_case(name: str, model: Any, tokens: list[int], prefill: int, every: int = 1) -> Json:
    """Samples the logits after `prefill` tokens, and after every `every` more."""
    cache = DynamicCache(config=model.config)
    with torch.no_grad():
        for start in range(0, prefill - 1, CHUNK):
            chunk = tokens[start : min(start + CHUNK, prefill - 1)]
            model.eval()(torch.tensor([chunk]), cache=cache, logits_to_keep=1)
        rest = model(torch.tensor([tokens[prefill - 1 :]]), cache=cache).logits[0]
    checks = [sample(prefill + i, rest[i]) for i in range(0, len(rest), every)]
    return {"name": name, "tokens": tokens, "prefill": prefill, "checks": checks}
