"""Records tiny models as transformers saves them and as llama.cpp's converter rewrites them.

    recorded_models.py LLAMA_CPP_SOURCE SCRATCH_FOLDER [NAME...]

Writes each file's settings and list of tensors to model/testing/testdata/layouts.json. Every
tensor is filled from a seed, as recorded_model.cc fills it, and what transformers makes of the
folder and llama.cpp of the GGUF file goes to worker/engine/testdata/recorded_logits.json. With
names, only those models are recorded anew. What Qwen 3.5's multi-token head drafts goes to
worker/speculation/testdata/mtp_heads.json.

The scratch folder also keeps NAME.gguf with the converter's own values, and NAME.json with both
references' results for it. Give the two to //worker/reference:compare.

It also prints how far transformers' own logits move if its KV is rounded to 8 bits.
"""

import json
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import gguf
import llama_cpp_reference as llama_cpp
import numpy as np
import torch
import transformers
from common import REPO, Json, split_mix, write_rows
from logits import make_case
from mtp_head import head_layout, make_head_case
from safetensors.torch import load_file, save_file
from tiny_configs import CONVERTER_OPTIONS, MODELS, ONLY_FOLDERS, QWEN35, VOCABULARY

WITH_MTP_HEAD = ("qwen35", "qwen3_next")

# The reach and the centre of a tensor's values, by the first part of its name that is here.
RANGES = [
    ("_blocks", 128, 128),
    ("_scales", 1, 123),
    ("_amax", 0.25, 1),
    ("_denominator", 1, 32),
    ("A_log", 2, -3),
    ("ssm_alpha", 0.25, 0),
    ("ssm_a", 0.0625, -0.07),
    ("conv1d", 1, 0),
    ("sconv.weight_proj", 0.125, 0),
    ("_conv_proj", 0.125, 0),
    ("conv.", 1, 0),
    ("_clip", 0.5, 1),
    ("quer", 1, 0),
    ("rel_logits", 2, 0),
    ("rel_bias", 2, 0),
    ("sinks", 2, 2),
    ("norm", 0.5, 1),
    ("scal", 0.5, 1),
    ("bias", 0.5, 0),
    ("", 0.25, 0),
]


def describe_tensor(model: str, name: str, kind: str, shape: list[int]) -> list[Any]:
    reach, centre = next(row[1:] for row in RANGES if row[0] in name)
    if model.startswith("gemma4") and "q_norm" in name:
        # Gemma 4 does not scale its scores, and relies on this norm to keep them small.
        reach, centre = reach / 16, centre / 16
    if model.startswith(WITH_MTP_HEAD) and "norm" in name and name.startswith(("model", "mtp")):
        centre = 1 if "linear_attn" in name else 0
    if model == "muse_glimmer" and "layernorm" in name:
        centre = 0
    if model.startswith("inkling") and centre == 0 and reach == 0.25:
        reach /= 2  # Else its many layers would blow rounding up.
    if "experts.w" in name and kind != "F32":
        is_exponent = kind == "U8" and name.endswith("_scale")
        reach, centre = (1, 123) if is_exponent else (128, 128)
    if model.startswith("gpt_oss") and ("up_proj_bias" in name or "_exps.bias" in name):
        reach = 1 if "down" in name else 8  # Some pass the clamp.
    return [name, kind, shape, reach, centre]


def fill(name: str, kind: str, shape: list[int], reach: float, centre: float) -> Any:
    count = int(np.prod(shape))
    if kind == "MXFP4":
        runs = (split_mix(name, count // 32 * 17) >> 56).astype(np.uint8)
        runs[::17] = 122 + runs[::17] % 2
        return runs
    levels = (split_mix(name, count) >> 56).astype(np.float32) - 128
    values = (levels * np.float32(reach / 128) + np.float32(centre)).reshape(shape)
    if kind == "F8_E4M3":
        # With this bit, an 8-bit float could be NaN.
        return values.astype(np.uint8) & 0xBF
    return values.astype(np.uint8) if kind == "U8" else values


def as_torch(row: list[Any]) -> torch.Tensor:
    tensor = torch.from_numpy(fill(*row))
    return tensor.view(torch.float8_e4m3fn) if row[1] == "F8_E4M3" else tensor


def as_mxfp4(layout: list[list[Any]]) -> Iterator[list[Any]]:
    """The experts as OpenAI publishes them, which transformers saves only on a GPU."""
    for name, kind, shape in layout:
        if name.endswith(("gate_up_proj", "down_proj")):
            experts, columns, rows = shape
            yield [f"{name}_blocks", "U8", [experts, rows, columns // 32, 16]]
            yield [f"{name}_scales", "U8", [experts, rows, columns // 32]]
        else:
            yield [name, kind, shape]


def as_packed(layout: list[list[Any]]) -> Iterator[list[Any]]:
    """The experts as Inkling-2-Mini has them, which transformers reads but does not save."""
    for name, kind, shape in layout:
        if name.endswith("w13_weight"):
            experts, rows, columns = shape
            yield [name, "U8", [experts, rows, columns // 2]]
            yield [f"{name}_scale", "F8_E4M3", [experts, rows, columns // 16]]
            yield [f"{name}_amax", "F32", [experts]]
            yield [f"{name}_outer_scale_denominator", "F32", [1]]
        elif name.endswith("w2_weight"):
            yield [name, "F8_E4M3", shape]
            yield [f"{name}_scale", "U8", [*shape[:2], shape[2] // 32]]
        else:
            yield [name, kind, shape]


def as_transposed(layout: list[list[Any]]) -> Iterator[list[Any]]:
    """The experts as Qwen3-VL has them, and as llama.cpp's converter expects them."""
    hidden = next(shape[1] for name, _, shape in layout if "embed_tokens" in name)
    for name, kind, shape in layout:
        is_plain = (name.endswith("gate_up_proj") and shape[2] == hidden) or (
            name.endswith("down_proj") and shape[1] == hidden
        )
        yield [name, kind, [shape[0], shape[2], shape[1]] if is_plain else shape]


def report_rounding(name: str, model: Any, tokens: list[int]) -> None:
    """Rounds as kernels/kv/kv_block.h says: keys for each channel of a block, values by token."""
    update = transformers.DynamicCache.update

    def round_keys(block: torch.Tensor) -> torch.Tensor:
        low, high = block.amin(2, keepdim=True), block.amax(2, keepdim=True)
        step = (high - low) / 254 + 1e-12
        return low + ((block - low) / step).round() * step

    def rounding_update(cache: Any, keys: Any, values: Any, *rest: Any, **named: Any) -> Any:
        keys = torch.cat([round_keys(block) for block in keys.split(32, 2)], 2)
        step = values.abs().amax(3, keepdim=True) / 127
        return update(cache, keys, (values / step).round() * step, *rest, **named)

    with torch.no_grad():
        exact = model(torch.tensor([tokens]), use_cache=True).logits
        with mock.patch.object(transformers.DynamicCache, "update", rounding_update):
            moved = model(torch.tensor([tokens]), use_cache=True).logits - exact
    print(f"{name}: by up to {moved.abs().max():.3f}, RMS {moved.square().mean().sqrt():.3f}")


def record_folder(name: str, folder: Path, tokens: list[int]) -> tuple[Json, Json]:
    model_type, settings = MODELS[name]
    loader = transformers.AutoModelForCausalLM
    if "text_config" in settings:
        loader = transformers.AutoModelForImageTextToText
    config = transformers.AutoConfig.for_model(model_type, **json.loads(json.dumps(settings)))
    loader.from_config(config).save_pretrained(folder)
    vocabulary = {"vocab": {str(i): i for i in range(VOCABULARY)}}
    (folder / "tokenizer.json").write_text(json.dumps({"model": vocabulary, "added_tokens": []}))

    weights = folder / "model.safetensors"
    saved: list[list[Any]] = [
        [key, "F32", list(tensor.shape)] for key, tensor in load_file(weights).items()
    ]
    written = json.loads((folder / "config.json").read_text())
    options: Json = {"dtype": torch.float32, "attn_implementation": "eager"}
    if name.endswith("mxfp4"):
        saved = list(as_mxfp4(saved))
        written["quantization_config"] = {"quant_method": "mxfp4"}
        (folder / "config.json").write_text(json.dumps(written))
        options["quantization_config"] = transformers.Mxfp4Config(dequantize=True)
    if name.endswith("packed"):
        saved = list(as_packed(saved))
    if name == "qwen3_vl_moe":
        saved = list(as_transposed(saved))
    if name.startswith(WITH_MTP_HEAD):
        saved += head_layout(saved, QWEN35)
    tensors = [describe_tensor(name, *entry) for entry in saved]
    save_file({row[0]: as_torch(row) for row in tensors}, weights, {"format": "pt"})

    model = loader.from_pretrained(folder, **options).float()
    # Prefill passes every window, and decode crosses two edges of blocks.
    case = make_case(name, model, tokens, prefill=90, every=5)
    report_rounding(name, model, tokens)
    if name.startswith(WITH_MTP_HEAD):
        with torch.no_grad():
            head_case = make_head_case(name, model, tokens[:50])
        update_rows("worker/speculation/testdata/mtp_heads.json", [head_case])
    return {"name": name, "config": written, "tensors": tensors}, case


def refill_gguf(name: str, path: Path) -> Json:
    reader = gguf.GGUFReader(path, "r+")
    tensors = []
    for tensor in reader.tensors:
        entry = [tensor.name, tensor.tensor_type.name, tensor.shape.tolist()[::-1]]
        if tensor.name == "rope_freqs.weight":
            tensors.append([*entry, tensor.data.tolist()])
            continue
        tensors.append(describe_tensor(name, *entry))
        tensor.data[...] = fill(*tensors[-1]).reshape(tensor.data.shape)
    reader.data.flush()
    architecture = reader.fields["general.architecture"].contents()
    metadata = {
        key: field.contents()
        for key, field in reader.fields.items()
        if key.startswith((f"{architecture}.", "general.architecture"))
    }
    if architecture == "gpt-oss":
        # This llama.cpp does not read the key yet, and always truncates.
        metadata["gpt-oss.rope.scaling.yarn_truncate"] = True
    return {"name": f"{name}.gguf", "metadata": metadata, "tensors": tensors}


def update_rows(path: str, rows: list[Json]) -> None:
    by_name = {row["name"]: row for row in [*json.loads((REPO / path).read_text()), *rows]}
    write_rows(path, (row for row in by_name.values() if Path(row["name"]).stem in MODELS))


def main(source: Path, scratch: Path, names: list[str]) -> None:
    layouts, cases = [], []
    for name in names:
        tokens = random.Random(name).choices(range(VOCABULARY), k=135)
        layout, case = record_folder(name, scratch / name, tokens)
        layouts.append(layout)
        cases.append(case)
        if name in ONLY_FOLDERS:
            continue
        converted, refilled = scratch / f"{name}.gguf", scratch / "refilled.gguf"
        llama_cpp.convert(source, scratch / name, converted, CONVERTER_OPTIONS.get(name, {}))
        both = [
            case | {"name": "transformers"},
            llama_cpp.make_case("llama.cpp", converted, case),
        ]
        (scratch / f"{name}.json").write_text(json.dumps(both))
        refilled.unlink(missing_ok=True)
        refilled.write_bytes(converted.read_bytes())
        layouts.append(refill_gguf(name, refilled))
        cases.append(llama_cpp.make_case(f"{name}.gguf", refilled, case))
    update_rows("model/testing/testdata/layouts.json", layouts)
    update_rows("worker/engine/testdata/recorded_logits.json", cases)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]), sys.argv[3:] or list(MODELS))
