"""Writes worker/engine/testdata/demo_logits.json, from transformers in float32.

demo_logits.py DEMO_MODEL
"""

import sys
from pathlib import Path
from typing import Any

import torch
from common import REPO, Json, write_rows
from logits import load_gguf, make_case
from pipelines import GgufVocabulary

DECODE_STEPS = 8
PROMPTS = {
    "short": "The capital of France is Paris, and the capital of Italy is Rome.",
    "chat": "<|im_start|>user\nName three things to pack for a walk in the hills.<|im_end|>\n"
    "<|im_start|>assistant\nTake water, a map and a warm coat, since the weather can turn.",
    "code": "def mean(values):\n    if not values:\n        raise ValueError('empty')\n"
    "    total = 0\n    for value in values:\n        total += value\n"
    "    return total / len(values)\n",
    "scripts": "\u4f60\u597d\uff0c\u4e16\u754c means hello,   world \U0001f30d. "
    "In German it is Hallo Welt, and in Russian \u041f\u0440\u0438\u0432\u0435\u0442.",
    "long": " ".join((REPO / "LICENSE").read_text().split()[:420]),
}


def round_to_8_bits(_: Any, inputs: tuple[torch.Tensor]) -> torch.Tensor:
    runs = inputs[0].unflatten(-1, (-1, 32))
    step = runs.abs().amax(-1, keepdim=True).clamp(min=1e-30) / 127
    return ((runs / step).round() * step).flatten(-2)


def print_cost_of_rounding(model: Any, cases: list[Json]) -> None:
    """How far transformers itself moves when it rounds activations as integer kernels do."""
    for module in model.modules():
        if isinstance(module, torch.nn.Linear):
            module.register_forward_pre_hook(round_to_8_bits)
    for case in cases:
        with torch.no_grad():
            logits = model(torch.tensor([case["tokens"]])).logits[0]
        errors = torch.cat(
            [
                logits[check["length"] - 1, check["ids"]] - torch.tensor(check["logits"])
                for check in case["checks"]
            ]
        )
        rms = errors.square().mean().sqrt()
        print(f"{case['name']}: largest error {errors.abs().max():.2f}, RMS {rms:.2f}")


def main(path: Path) -> None:
    tokenizer = GgufVocabulary(path).for_tokenizers()
    model = load_gguf(path)
    prompts = {name: tokenizer.encode(text).ids for name, text in PROMPTS.items()}
    cases = [make_case(name, model, ids, len(ids) - DECODE_STEPS) for name, ids in prompts.items()]
    write_rows("worker/engine/testdata/demo_logits.json", cases)
    print_cost_of_rounding(model, cases)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
