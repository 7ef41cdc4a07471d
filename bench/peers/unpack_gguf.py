"""unpack_gguf.py MODEL.gguf FOLDER: writes the model, dequantised, as a Hugging Face folder."""

import sys
import tempfile
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    model, folder = map(Path, sys.argv[1:])
    tokenizer = AutoTokenizer.from_pretrained(model.parent, gguf_file=model.name)
    loaded = AutoModelForCausalLM.from_pretrained(model.parent, gguf_file=model.name)
    # transformers will not save a model that it marked as quantised, so the weights move.
    vars(loaded.config).pop("quantization_config", None)
    plain = AutoModelForCausalLM.from_config(loaded.config)
    plain.load_state_dict(loaded.state_dict())
    folder.parent.mkdir(parents=True, exist_ok=True)
    # The folder gets its name only once it is whole.
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        unfinished = Path(scratch) / "model"
        tokenizer.save_pretrained(unfinished)
        plain.save_pretrained(unfinished)
        unfinished.rename(folder)


if __name__ == "__main__":
    main()
