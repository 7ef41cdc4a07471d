"""Times a running server's decode under a JSON schema, against its free decode."""

import argparse
import json
import statistics
import urllib.request
from typing import Any

TOKENS = 128
PROMPT = "The largest cities of Europe, in JSON:"
CITY = {
    "properties": {
        "name": {"type": "string"},
        "country": {"type": "string", "maxLength": 30},
        "people": {"type": "integer"},
        "size": {"enum": ["small", "large"]},
    },
    "required": ["name", "country", "people", "size"],
}
# No reply ends before it has TOKENS.
SCHEMA = {"type": "array", "items": CITY, "minItems": 20}


def tokens_per_second(url: str, fields: dict[str, Any]) -> float:
    body = {"prompt": PROMPT, "max_tokens": TOKENS, "min_tokens": TOKENS, "speculate": "off"}
    body |= fields
    with urllib.request.urlopen(f"{url}/v1/completions", json.dumps(body).encode()) as response:
        answer = json.load(response)
    steps: int = answer["usage"]["completion_tokens"] - 1
    return 1000 * steps / float(answer["timings"]["decode_ms"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    free, constrained = [], []
    for seed in range(arguments.rounds):
        free.append(tokens_per_second(arguments.url, {"seed": seed}))
        constrained.append(tokens_per_second(arguments.url, {"seed": seed, "json_schema": SCHEMA}))
    ratio = statistics.median(held / own for held, own in zip(constrained, free, strict=True))
    print(f"free: {statistics.median(free):.1f} tokens/s; constrained: {ratio:.2f} of that")


if __name__ == "__main__":
    main()
