"""Times a running server's greedy decode with speculation, against the same without."""

import argparse
import inspect
import json
import statistics
import textwrap
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

TEXT_CHARACTERS = 5000


def jobs(data: Path) -> dict[str, str]:
    with data.open() as file:
        turns = json.loads(file.readline())["meeting_transcripts"]
    meeting = "\n".join(f"{turn['speaker']}: {turn['content']}" for turn in turns)
    licence = Path("/usr/share/common-licenses/Apache-2.0").read_text()
    terms = textwrap.dedent(licence[licence.index("   2. Grant of Copyright") :])
    code = inspect.getsource(textwrap.indent) + "\n" + inspect.getsource(textwrap.dedent)
    return {
        "edit": f"```python\n{code}```\nRename the parameter `text` to `source`, and give the whole"
        " file back with nothing else changed.",
        "quote": f"{terms[:TEXT_CHARACTERS]}\nWhat must I do to redistribute? Quote the clauses.",
        "summarise": f"{meeting[:TEXT_CHARACTERS]}\nSummarise this meeting.",
        "think": "Two trains leave towns 300 km apart, at 70 and 80 km/h. The slower one starts"
        " half an hour earlier. Where do they meet?",
        "prose": "Explain to a child why the sky is blue and sunsets are red.",
    }


def ask(url: str, job: str, text: str, tokens: int, speculate: str) -> Any:
    body = {
        "messages": [{"role": "user", "content": text}],
        "chat_template_kwargs": {"enable_thinking": job == "think"},
        "temperature": 0,
        "max_tokens": tokens,
        "speculate": speculate,
    }
    with urllib.request.urlopen(f"{url}/v1/chat/completions", json.dumps(body).encode()) as reply:
        return json.load(reply)


def run(arguments: argparse.Namespace, job: str, text: str, speculate: str) -> list[Any]:
    with ThreadPoolExecutor(arguments.streams) as threads:
        futures = [
            threads.submit(ask, arguments.url, job, text, arguments.tokens, speculate)
            for _ in range(arguments.streams)
        ]
    return [future.result() for future in futures]


def speed(replies: list[Any]) -> float:
    return sum(
        1000 * (reply["usage"]["completion_tokens"] - 1) / float(reply["timings"]["decode_ms"])
        for reply in replies
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--data", type=Path, required=True, help="QMSum's val.jsonl")
    parser.add_argument("--jobs", nargs="+", default=["edit", "quote", "summarise", "think"])
    parser.add_argument("--tokens", type=int, default=320)
    parser.add_argument("--streams", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    texts = jobs(arguments.data)
    for job in arguments.jobs:
        plain, ratios, same = [], [], True
        for _ in range(arguments.rounds):
            off, auto = (run(arguments, job, texts[job], mode) for mode in ("off", "auto"))
            plain.append(speed(off))
            ratios.append(speed(auto) / speed(off))
            same &= [reply["choices"] for reply in off] == [reply["choices"] for reply in auto]
        usage = auto[0]["usage"]
        drafts = usage.get("speculation", {"drafted_tokens": 0, "accepted_tokens": 0})
        print(
            f"{job}: off {statistics.median(plain):.1f} tokens/s,"
            f" auto {statistics.median(ratios):.2f} of that;"
            f" {drafts['accepted_tokens']} of {drafts['drafted_tokens']} drafts accepted"
            f" in {usage['completion_tokens']} tokens; {'the same' if same else 'ANOTHER'} text",
            flush=True,
        )


if __name__ == "__main__":
    main()
