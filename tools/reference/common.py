"""What the scripts in this folder share."""

import json
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

REPO = Path(__file__).resolve().parents[2]

Json = dict[str, Any]


def write_rows(path: str, rows: Iterable[Json]) -> None:
    """Writes a JSON array into the repository, with a line for each row."""
    lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    (REPO / path).write_text(f"[\n{lines}\n]\n")


def probe(tokenizer: Path, requests: Iterable[Json]) -> list[Json]:
    """Asks our own code. Build //model/testing:probe first."""
    output = subprocess.run(
        [REPO / "bazel-bin/model/testing/probe", tokenizer],
        input="".join(json.dumps(request) + "\n" for request in requests).encode(),
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return [json.loads(line) for line in output.splitlines()]
