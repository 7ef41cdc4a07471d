"""Plants answers in a meeting, and asks a running server where its replies looked."""

import argparse
import json
import random
import statistics
import urllib.request
from pathlib import Path
from typing import Any

THINGS = ["safe", "garage", "archive", "kitchen", "studio", "cellar", "workshop", "library"]
PLACES = ["Oslo", "Lima", "Cairo", "Perth", "Quito"]
LISTED_SPANS = 3


def plant(data: Path, characters: int) -> tuple[str, dict[str, str]]:
    """Returns a meeting, and the sentence in it that answers each question."""
    with data.open() as file:
        meeting = max((json.loads(line)["meeting_transcripts"] for line in file), key=len)
    text = "\n".join(f"{turn['speaker']}: {turn['content']}" for turn in meeting)
    lines = text[:characters].splitlines()
    chance = random.Random(1)
    answers = {}
    for door in [f"the {thing} in {place}" for thing in THINGS for place in PLACES]:
        sentence = f"The code for {door} is {chance.randrange(10000, 100000)}."
        lines.insert(chance.randrange(len(lines)), sentence)
        answers[f"What is the code for {door}? Answer in one sentence."] = sentence
    return "\n".join(lines), answers


def ask(url: str, text: str, **fields: Any) -> Any:
    body = {
        "messages": [{"role": "user", "content": text}],
        "chat_template_kwargs": {"enable_thinking": False},
        "temperature": 0,
        "max_tokens": 24,
        "speculate": "off",
    }
    request = json.dumps(body | fields).encode()
    with urllib.request.urlopen(f"{url}/v1/chat/completions", request) as reply:
        return json.load(reply)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--data", type=Path, required=True, help="QMSum's val.jsonl")
    parser.add_argument("--characters", type=int, default=24000)
    parser.add_argument("--rounds", type=int, default=20, help="of the timing")
    arguments = parser.parse_args()
    document, answers = plant(arguments.data, arguments.characters)

    right = found = 0
    for question, sentence in answers.items():
        reply = ask(arguments.url, f"{document}\n\n{question}", attention_spans=True)
        [choice] = reply["choices"]
        start = document.index(sentence)
        right += sentence[-6:-1] in choice["message"]["content"]
        found += any(
            span["start"] < start + len(sentence) and start < span["end"]
            for span in choice["attention_spans"][:LISTED_SPANS]
        )
    print(
        f"{len(answers)} questions about {reply['usage']['prompt_tokens']} tokens:"
        f" {right} answered, and {found} have it among the first {LISTED_SPANS} spans",
        flush=True,
    )

    def decode_ms(spans: bool) -> float:
        reply = ask(arguments.url, f"{document}\n\nSummarise.", attention_spans=spans)
        return float(reply["timings"]["decode_ms"])

    ratios = [decode_ms(False) / decode_ms(True) for _ in range(arguments.rounds)]
    print(f"decode with spans runs at {statistics.median(ratios):.3f} of its speed without")


if __name__ == "__main__":
    main()
