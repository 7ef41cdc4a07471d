"""Prints what transformers, in float32, makes of a long text, for //worker/reference:compare.

long_logits.py SENTENCEPIECE_GGUF TEXT_FILE TOKENS > CASES
"""

import json
import sys
from pathlib import Path

from logits import load_gguf, make_case
from pipelines import GgufVocabulary

DECODE_STEPS = 48


def main(path: Path, text: str, prefill: int) -> None:
    vocabulary = GgufVocabulary(path)
    tokens = [vocabulary.fields["bos_token_id"], *vocabulary.for_sentencepiece().encode(text)]
    if len(tokens) < prefill + DECODE_STEPS:
        sys.exit(f"the text has only {len(tokens)} tokens")
    case = make_case(path.stem, load_gguf(path), tokens[: prefill + DECODE_STEPS], prefill)
    print(json.dumps([case]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]).read_text(), int(sys.argv[3]))
