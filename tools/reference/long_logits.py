"""Prints what transformers, in float32, makes of a long text, for //worker/reference:compare.

long_logits.py MODEL TEXT_FILE TOKENS > CASES

MODEL is a Hugging Face folder, or a GGUF file with a SentencePiece vocabulary.
"""

import json
import sys
from pathlib import Path

import torch
from logits import load_gguf, make_case
from pipelines import GgufVocabulary
from transformers import AutoModelForCausalLM, AutoTokenizer

DECODE_STEPS = 48


def main(path: Path, text: str, prefill: int) -> None:
    if path.is_dir():
        tokens = AutoTokenizer.from_pretrained(path).encode(text)
        model = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)
    else:
        vocabulary = GgufVocabulary(path)
        tokens = [vocabulary.fields["bos_token_id"], *vocabulary.for_sentencepiece().encode(text)]
        model = load_gguf(path)
    if len(tokens) < prefill + DECODE_STEPS:
        sys.exit(f"the text has only {len(tokens)} tokens")
    case = make_case(path.stem, model, tokens[: prefill + DECODE_STEPS], prefill)
    print(json.dumps([case]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]).read_text(), int(sys.argv[3]))
