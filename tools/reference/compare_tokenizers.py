"""Compares our tokenizer with the reference libraries on real vocabularies.

    compare_tokenizers.py GGUF...

Each vocabulary is tried as it is, and as a tokenizer.json. It also times 1 MB without a space.
"""

import random
import string
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from common import REPO, probe
from pipelines import TEXTS, GgufVocabulary

MEGABYTE = 1_000_000


def varied_texts() -> list[str]:
    """The fixed texts, random splices of them, and real prose and code."""
    rng = random.Random(1)
    pool = "".join(TEXTS)
    starts = range(len(pool))
    splices = [
        "".join(pool[start : start + rng.randint(1, 6)] for start in rng.sample(starts, 12))
        for _ in range(3000)
    ]
    files = [REPO / "LICENSE", *sorted(REPO.glob("base/*.h"))]
    return TEXTS + splices + [file.read_text() for file in files]


def long_words() -> dict[str, str]:
    rng = random.Random(2)
    return {
        "letters": "".join(rng.choices(string.ascii_lowercase, k=MEGABYTE)),
        "one letter": "a" * MEGABYTE,
        "digits": "".join(rng.choices(string.digits, k=MEGABYTE)),
        "CJK": "".join(chr(rng.randrange(0x4E00, 0x9FA0)) for _ in range(MEGABYTE // 3)),
        "marks": "a" + "\u0301\u0323" * (MEGABYTE // 4),
        "brackets": "<" * MEGABYTE,
        "line ends": "\n" * MEGABYTE,
        "only spaces": " " * MEGABYTE,
    }


def compare(label: str, path: Path, encode: Callable[[str], list[int]]) -> bool:
    texts = varied_texts()
    replies = probe(path, [{"text": text} for text in [*texts, *long_words().values()]])
    wrong = [
        text
        for text, reply in zip(texts, replies, strict=False)
        if reply.get("tokens") != encode(text)
    ]
    timed = dict(zip(long_words(), replies[len(texts) :], strict=True))
    refused = [kind for kind, reply in timed.items() if "error" in reply]
    seconds, slowest = max((reply["seconds"], kind) for kind, reply in timed.items())
    print(f"{label}: {len(texts) - len(wrong)} of {len(texts)} agree;", end=" ")
    print(f"1 MB takes at most {seconds:.2f} s ({slowest})", flush=True)
    for text in sorted(wrong, key=len)[:3] + refused:
        print(f"  fails on {text[:200]!a}")
    return not wrong and not refused


def check(path: Path) -> bool:
    vocabulary = GgufVocabulary(path)
    tokenizer = vocabulary.for_tokenizers()

    def encode(text: str) -> list[int]:
        return list(tokenizer.encode(text).ids)

    has_merges = vocabulary.fields["model"] != "llama"
    native = encode if has_merges else vocabulary.for_sentencepiece().encode
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        tokenizer.save(file.name)
        as_json = compare(f"{path.name} as tokenizer.json", Path(file.name), encode)
    return compare(path.name, path, native) and as_json


if __name__ == "__main__":
    results = [check(Path(argument)) for argument in sys.argv[1:]]
    sys.exit(0 if results and all(results) else 1)
