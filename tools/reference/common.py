"""What the scripts in this folder share."""

import json
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

REPO = Path(__file__).resolve().parents[2]

Json = dict[str, Any]


def write_rows(path: str, rows: Iterable[Json]) -> None:
    """Writes a JSON array into the repository, with a line for each row."""
    lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    (REPO / path).write_text(f"[\n{lines}\n]\n")


def split_mix(name: str, count: int) -> Any:
    """The random bits behind a test model's tensor: SplitMix64, seeded by its name."""
    seed = 1
    for letter in name.encode():
        seed = (seed * 131 + letter) % 2**64
    bits = seed + np.arange(1, count + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    return (bits ^ bits >> 27) * 0x94D049BB133111EB


def probe(tokenizer: Path, requests: Iterable[Json]) -> list[Json]:
    """Asks our own code. Build //model/testing:probe first."""
    output = subprocess.run(
        [REPO / "bazel-bin/model/testing/probe", tokenizer],
        input="".join(json.dumps(request) + "\n" for request in requests).encode(),
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return [json.loads(line) for line in output.splitlines()]
