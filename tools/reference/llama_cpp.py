"""llama.cpp as a reference: its converter, from its source, and its server, from xllamacpp."""

import random
import sys
from pathlib import Path
from typing import Any

import xllamacpp
from common import Json


def convert(source: Path, folder: Path, output: Path, options: Json) -> None:
    """Runs the converter in `source`. It knows no made-up tokenizer, so it writes a plain one."""
    if str(source) not in sys.path:
        sys.path[:0] = [str(source), str(source / "gguf-py")]
    import conversion
    import gguf
    from conversion import base

    def set_vocab(self: Any) -> None:
        size = self.hparams["vocab_size"]
        self.gguf_writer.add_tokenizer_model("gpt2")
        self.gguf_writer.add_tokenizer_pre("gpt-2")
        self.gguf_writer.add_token_list(["a", "b", "ab", "\u010a", *map(str, range(size - 4))])
        self.gguf_writer.add_token_merges(["a b"])

    settings = base.ModelBase.load_hparams(folder, is_mistral_format=False)
    kind = conversion.get_model_class(base.get_model_architecture(settings, base.ModelType.TEXT))
    kind.no_mtp = True
    # The converter is newer than xllamacpp, which cannot load the matrices that it would join.
    kind._SHARED_INPUT_MERGES = ()
    converter = kind(folder, gguf.LlamaFileType.ALL_F32, output, **options)
    inner = getattr(converter, "impl", converter)
    inner.set_vocab = set_vocab.__get__(inner)
    converter.write()


def make_case(name: str, path: Path, like: Json, vocabulary_size: int) -> Json:
    """The log-probabilities after the tokens, and at the lengths, of the case `like`."""
    params = xllamacpp.CommonParams()
    params.model.path = str(path)
    params.hostnames = ["127.0.0.1"]
    params.port = 0
    params.offline = True
    params.verbosity = 0
    params.n_ctx, params.n_parallel = 256, 1
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
    params.flash_attn_type = xllamacpp.llama_flash_attn_type.LLAMA_FLASH_ATTN_TYPE_DISABLED
    params.cache_type_k = params.cache_type_v = xllamacpp.ggml_type.GGML_TYPE_F32
    server = xllamacpp.Server(params)

    def check(length: int) -> Json:
        request = {"n_predict": 1, "n_probs": vocabulary_size, "cache_prompt": False, "seed": 1}
        reply = server.handle_completions(request | {"prompt": like["tokens"][:length]})
        ranked = reply["choices"][0]["logprobs"]["content"][0]["top_logprobs"]
        chosen = ranked[:6] + random.Random(length).sample(ranked, 6)
        return {
            "length": length,
            "ids": [token["id"] for token in chosen],
            "logits": [round(token["logprob"], 4) for token in chosen],
        }

    checks = [check(old["length"]) for old in like["checks"]]
    return like | {"name": name, "normalized": True, "checks": checks}
