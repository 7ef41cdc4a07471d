"""Writes model/tokenizers/testdata: a tiny tokenizer of each family, and its expected ids.

tokenizer_cases.py DEMO_MODEL
"""

import io
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gguf
import sentencepiece
from common import REPO, Json, write_rows
from pipelines import TEXTS, GgufVocabulary, byte_fallback, byte_level
from tokenizers import AddedToken, Tokenizer, pre_tokenizers, processors, trainers

FOLDER = REPO / "model/tokenizers/testdata"
CONTROL = ["<s>", "</s>"]
WITH_ADDED = ["<s>the end</s> of<tool> it</s></s>", "a <tool<tool>\n<s>", "<|im_start|>a<|im_end|>"]
SIZE = 480


def write_gguf(name: str, **fields: Any) -> None:
    """Calls gguf's add_KEY for each field."""
    writer = gguf.GGUFWriter(FOLDER / name, "llama")
    for key, value in fields.items():
        getattr(writer, f"add_{key}")(value)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_json(name: str, tokenizer: Tokenizer) -> None:
    tokenizer.add_special_tokens(CONTROL)
    tokenizer.add_tokens([AddedToken("<tool>", normalized=False)])
    tokenizer.post_processor = processors.TemplateProcessing(
        single="<s> $A", special_tokens=[("<s>", tokenizer.token_to_id("<s>"))]
    )
    tokenizer.save(str(FOLDER / name), pretty=False)


def expect(files: list[str], encode: Callable[[str], list[int]], texts: list[str]) -> Json:
    return {"files": files, "tokens": [encode(text) for text in texts]}


def expect_of(files: list[str], tokenizer: Tokenizer) -> Json:
    def encode(text: str) -> list[int]:
        return list(tokenizer.encode(text, add_special_tokens=False).ids)

    return expect(files, encode, TEXTS + WITH_ADDED)


def byte_level_cases() -> Iterator[Json]:
    # Trained without splitting, so that a wrong split lets a merge through.
    trained = byte_level("smollm")
    trained.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    pieces = [text[i : i + 4] for text in TEXTS for i in range(len(text))]
    trained.train_from_iterator(
        pieces, trainers.BpeTrainer(vocab_size=SIZE, initial_alphabet=alphabet, show_progress=False)
    )
    model = json.loads(trained.to_str())["model"]
    # No merge makes this word, so only `ignore_merges` finds it.
    vocabulary = model["vocab"] | {"Hello": len(model["vocab"])}
    merges = [tuple(merge) for merge in model["merges"]]
    for name in ("llama-bpe", "qwen2", "tekken", "smollm"):
        tokenizer = byte_level(name, vocab=vocabulary, merges=merges)
        write_json(f"{name}.json", tokenizer)
        kind = gguf.TokenType
        write_gguf(
            f"{name}.vocab",
            tokenizer_model="gpt2",
            tokenizer_pre=name,
            token_list=[tokenizer.id_to_token(i) for i in range(tokenizer.get_vocab_size())],
            token_types=[kind.NORMAL] * len(vocabulary) + [kind.CONTROL] * 2 + [kind.USER_DEFINED],
            token_merges=[" ".join(merge) for merge in merges],
            bos_token_id=tokenizer.token_to_id("<s>"),
        )
        yield expect_of([f"{name}.json", f"{name}.vocab"], tokenizer)


def sentencepiece_cases(
    name: str, styles: list[str], adds_space: bool, symbols: list[str]
) -> Iterator[Json]:
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(TEXTS[:5] + TEXTS[8:9]),
        model_writer=model,
        model_type="bpe",
        vocab_size=SIZE,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        allow_whitespace_only_pieces=True,
        add_dummy_prefix=adds_space,
        user_defined_symbols=symbols,
        minloglevel=2,
    )
    trained = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    scores = {trained.id_to_piece(i): trained.get_score(i) for i in range(SIZE)}
    kind = gguf.TokenType
    types = [kind.UNKNOWN, kind.CONTROL, kind.CONTROL]
    types += [kind.USER_DEFINED] * len(symbols) + [kind.BYTE] * 256
    write_gguf(
        f"{name}.vocab",
        tokenizer_model="llama",
        token_list=list(scores),
        token_scores=list(scores.values()),
        token_types=types + [kind.NORMAL] * (SIZE - len(types)),
        add_space_prefix=adds_space,
    )
    yield expect([f"{name}.vocab"], trained.encode, TEXTS)
    for style in styles:
        tokenizer = byte_fallback(style, scores)
        write_json(f"{style}.json", tokenizer)
        yield expect_of([f"{style}.json"], tokenizer)


def main(demo_model: Path) -> None:
    """The first row has the texts. Each other has their ids, under the tokenizers in `files`."""
    rows = [
        {"texts": TEXTS + WITH_ADDED},
        expect_of(["demo"], GgufVocabulary(demo_model).for_tokenizers()),
        *byte_level_cases(),
        *sentencepiece_cases("llama2", ["llama2", "mistral"], adds_space=True, symbols=[]),
        *sentencepiece_cases("gemma", ["gemma"], adds_space=False, symbols=["\u2581" * 3]),
    ]
    write_rows("model/tokenizers/testdata/expected.json", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
