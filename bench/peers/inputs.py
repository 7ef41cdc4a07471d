"""The prompts, and the size of their KV cache."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from peers.client import BenchmarkError


def read_documents(path: Path) -> list[str]:
    """QMSum's meetings or LongBench's contexts, longest first; or any other file as one text."""
    try:
        raw = path.read_bytes()
        text = raw.decode(json.detect_encoding(raw)).replace("\r\n", "\n").replace("\r", "\n")
    except (OSError, UnicodeError) as error:
        raise BenchmarkError(f"cannot read {path}: {error}") from error
    if path.suffix != ".jsonl":
        return [text]
    documents = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                record = json.loads(line)
                turns = record.get("meeting_transcripts", [])
                meeting = "\n".join(f"{turn['speaker']}: {turn['content']}" for turn in turns)
                documents.append(meeting or str(record["context"]))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise BenchmarkError(f"{path}:{number}: not QMSum or LongBench: {error!r}") from error
    return sorted(documents, key=len, reverse=True)


def make_prompts(
    documents: list[str], tokenize: Callable[[str], list[int]], count: int, depth: int
) -> list[list[int]]:
    """`count` prompts of `depth` tokens that share no text. Each begins a document while any
    are left, and runs on into the next if that is too short."""
    # More characters than `depth` tokens of real text take.
    size = 6 * depth
    longest = max(map(len, documents), default=0)
    pieces = (
        document[start : start + size]
        for start in range(0, longest, size)
        for document in documents
        if start < len(document)
    )
    prompts: list[list[int]] = []
    text = ""
    for piece in pieces:
        text += piece
        if len(tokens := tokenize(text)) >= depth:
            prompts.append(tokens[:depth])
            text = ""
        if len(prompts) == count:
            return prompts
    raise BenchmarkError(f"the data is too short for {count} prompts of {depth} tokens")


@dataclass(frozen=True)
class KvShape:
    layers: int
    # 16-bit keys and values of one token in one layer.
    token_bytes: int
    window: int = 0
    window_layers: int = 0

    def bytes(self, tokens: int) -> int:
        full = (self.layers - self.window_layers) * tokens
        return (full + self.window_layers * min(tokens, self.window)) * self.token_bytes


def read_kv_shape(model: Path) -> KvShape:
    import gguf  # Here, so that --help works before anything is installed.

    try:
        fields = gguf.GGUFReader(model).fields
    except (OSError, ValueError) as error:
        raise BenchmarkError(f"{model} is not a GGUF file: {error}") from error
    family = fields["general.architecture"].contents()

    def number(key: str) -> int:
        field = fields.get(f"{family}.{key}")
        value = field.contents() if field else 0
        # Some keys have a value for each layer.
        return int(max(value) if isinstance(value, list) else value)

    layers, heads = number("block_count"), number("attention.head_count")
    head_size = number("attention.key_length") or number("embedding_length") // heads
    token_bytes = 4 * head_size * (number("attention.head_count_kv") or heads)
    if family == "gemma3":  # Every sixth layer has no window.
        return KvShape(
            layers, token_bytes, number("attention.sliding_window"), layers - layers // 6
        )
    # The other layers of a hybrid are recurrent.
    return KvShape(layers // (number("full_attention_interval") or 1), token_bytes)
