"""Each family's tokenizer, put together from `tokenizers` and `sentencepiece`.

The patterns are taken from the libraries that the families' makers use, not from our code.
"""

import inspect
import json
from importlib import resources
from pathlib import Path
from typing import Any

import gguf
import sentencepiece
from sentencepiece import sentencepiece_model_pb2
from tokenizers import AddedToken, Regex, Tokenizer, models, normalizers, pre_tokenizers
from transformers import GemmaTokenizer
from transformers.convert_slow_tokenizer import TikTokenConverter
from transformers.models.qwen2.tokenization_qwen2 import PRETOKENIZE_REGEX
from transformers.models.qwen3_5 import tokenization_qwen3_5
from transformers.tokenization_utils_base import generate_merges

SPACE = "\u2581"

TEXTS = [
    "Hello, world! It's what they'VE said: we'd go, I'M sure.",
    " leading, trailing and   inner    spaces  ",
    "tabs\t\tand\r\nline ends\n\n\n  \n then\u00a0odd\u3000spaces\u180e\u2028 \u0085x",
    "def f(x):\n    return {'a': x[0] ** 2}  # note\n\n\tif (a/b != c) {\n//\n}",
    "1 22 333 4444 55555 3.14159 1,000,000  7 \u00bd \u0664\u0662 x2y",
    "\u4eca\u65e5\u306f\u3001\u4e16\u754c\u3002\u4f60\u597d\uff01 "
    "\ud55c\uad6d\uc5b4 \u0e44\u0e17\u0e22",
    "\U0001f999\U0001f468\u200d\U0001f469\u200d\U0001f467 ok \u2764\ufe0f\U0001f1ef\U0001f1f5!",
    "caf\u00e9 cafe\u0301 \u212b a\u0307\u0323 \u1112\u1161\u11ab \u041f\u0440\u0438 \u0939\u093f",
    "camelCaseHTTPServer snake_case \u2581 sign aaaaaaaaaaaaaaaaa ========",
    "a\x00b\x04c\x13\x1d\x7f \U00050000 th\x06e",
    " ",
    "",
]


def split_pattern(name: str) -> Any:
    if name == "qwen2":
        return PRETOKENIZE_REGEX
    if name == "qwen35":
        return tokenization_qwen3_5.PRETOKENIZE_REGEX
    if name == "tekken":
        data = resources.files("mistral_common") / "data" / "tekken_240911.json"
        return json.loads(data.read_text())["config"]["pattern"]
    assert name == "llama-bpe", name
    return inspect.signature(TikTokenConverter).parameters["pattern"].default


def byte_level(name: str, **vocabulary: Any) -> Tokenizer:
    """`name` is GGUF's tokenizer.ggml.pre."""
    tokenizer = Tokenizer(models.BPE(**vocabulary, ignore_merges=name in ("llama-bpe", "tekken")))
    if name in ("qwen2", "qwen35"):
        tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Digits(individual_digits=True)
            if name == "smollm"
            else pre_tokenizers.Split(Regex(split_pattern(name)), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=name == "smollm"),
        ]
    )
    return tokenizer


def byte_fallback(style: str, scores: dict[str, float]) -> Tokenizer:
    """The three ways in which tokenizer.json describes a SentencePiece model."""
    vocabulary = {token: index for index, token in enumerate(scores)}
    merges = generate_merges(vocabulary, scores)
    tokenizer = Tokenizer(models.BPE(vocabulary, merges, byte_fallback=True))
    if style == "llama2":
        tokenizer.normalizer = normalizers.Sequence(
            [normalizers.Prepend(SPACE), normalizers.Replace(" ", SPACE)]
        )
    elif style == "mistral":
        tokenizer.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    else:
        tokenizer.normalizer = normalizers.Replace(" ", SPACE)
        tokenizer.pre_tokenizer = pre_tokenizers.Split(" ", "merged_with_previous")
    return tokenizer


class GgufVocabulary:
    """The tokenizer of a GGUF file, for the reference libraries."""

    def __init__(self, path: Path) -> None:
        self.fields = {
            key.removeprefix("tokenizer.ggml."): field.contents()
            for key, field in gguf.GGUFReader(path).fields.items()
        }
        self.tokens: list[str] = self.fields["tokens"]
        self.types: list[int] = self.fields["token_type"]
        self.is_byte_level: bool = self.fields["model"] == "gpt2"
        self.adds_space: bool = self.fields.get("add_space_prefix", True)

    def for_tokenizers(self) -> Tokenizer:
        if self.is_byte_level:
            tokenizer = byte_level(
                self.fields["pre"],
                vocab={token: index for index, token in enumerate(self.tokens)},
                merges=[tuple(merge.split(" ")) for merge in self.fields["merges"]],
            )
        elif self.fields["model"] == "gemma4":
            tokenizer = GemmaTokenizer(
                vocab={token: index for index, token in enumerate(self.tokens)},
                merges=[tuple(merge.split(" ")) for merge in self.fields["merges"]],
            ).backend_tokenizer
        else:
            spellings = (token.replace(" ", SPACE) for token in self.tokens)
            scores = dict(zip(spellings, self.fields["scores"], strict=True))
            tokenizer = byte_fallback("llama2" if self.adds_space else "gemma", scores)
        tokenizer.add_tokens(
            [
                AddedToken(
                    tokenizer.id_to_token(index),
                    special=kind == gguf.TokenType.CONTROL,
                    normalized=False,
                )
                for index, kind in enumerate(self.types)
                if kind in (gguf.TokenType.CONTROL, gguf.TokenType.USER_DEFINED)
            ]
        )
        return tokenizer

    def for_sentencepiece(self) -> sentencepiece.SentencePieceProcessor:
        model = sentencepiece_model_pb2.ModelProto()
        model.trainer_spec.model_type = model.trainer_spec.BPE
        model.trainer_spec.byte_fallback = True
        model.normalizer_spec.add_dummy_prefix = self.adds_space
        model.normalizer_spec.remove_extra_whitespaces = False
        for token, score, kind in zip(self.tokens, self.fields["scores"], self.types, strict=True):
            # The two formats number the kinds of token alike.
            model.pieces.add(
                piece=token.replace(" ", SPACE),
                score=score,
                type=gguf.TokenType.UNKNOWN if token == "<unk>" else kind,
            )
        return sentencepiece.SentencePieceProcessor(model_proto=model.SerializeToString())
