"""llama.cpp as a reference: its converter and its library, both from llama-cpp-python's source."""

import random
import sys
from pathlib import Path
from typing import Any

import llama_cpp
import numpy as np
from common import Json


def convert(source: Path, folder: Path, output: Path, options: Json) -> None:
    """Runs the converter in `source`. It knows no made-up tokenizer, so it writes a plain one."""
    if str(source) not in sys.path:
        sys.path[:0] = [str(source), str(source / "gguf-py")]
    import conversion
    import gguf
    from conversion import base

    def set_vocab(self: Any) -> None:
        size = self.hparams.get("unpadded_vocab_size", self.hparams["vocab_size"])
        self.gguf_writer.add_tokenizer_model("gpt2")
        self.gguf_writer.add_tokenizer_pre("gpt-2")
        self.gguf_writer.add_token_list(["a", "b", "ab", "\u010a", *map(str, range(size - 4))])
        self.gguf_writer.add_token_merges(["a b"])

    settings = base.ModelBase.load_hparams(folder, is_mistral_format=False)
    kind = conversion.get_model_class(base.get_model_architecture(settings, base.ModelType.TEXT))
    kind.no_mtp = True
    # Most published files are older than the joining of these matrices.
    kind._SHARED_INPUT_MERGES = ()
    converter = kind(folder, gguf.LlamaFileType.ALL_F32, output, **options)
    inner = getattr(converter, "impl", converter)
    inner.set_vocab = set_vocab.__get__(inner)
    converter.write()


def make_case(name: str, path: Path, like: Json) -> Json:
    """The log-probabilities after the tokens, and at the lengths, of the case `like`."""
    model = llama_cpp.Llama(
        str(path),
        n_ctx=256,
        n_threads=1,
        n_threads_batch=1,
        logits_all=True,
        flash_attn=False,
        type_k=llama_cpp.GGML_TYPE_F32,
        type_v=llama_cpp.GGML_TYPE_F32,
        verbose=False,
    )
    model.eval(like["tokens"])

    def check(length: int) -> Json:
        logits = model.scores[length - 1].astype(np.float64)
        ranked = np.argsort(-logits).tolist()
        ids = ranked[:6] + random.Random(length).sample(ranked, 6)
        logprobs = logits - np.logaddexp.reduce(logits)
        return {"length": length, "ids": ids, "logits": logprobs[ids].round(4).tolist()}

    checks = [check(old["length"]) for old in like["checks"]]
    return like | {"name": name, "normalized": True, "checks": checks}
