"""What a model's own files change in a server: its sampling, its RoPE and its kind of cache."""

import json
import math
import os
import shutil
import signal
import struct
from pathlib import Path

import pytest
from harness import Server, generation, run_psa, tiny_model, wait_until
from scripted import Scheduler

DOCUMENT = "".join(f"Line {i} of a document. " for i in range(60))


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(tiny_model(kind="folder"), tmp_path / "model"))


def complete(server, prompt="a", **fields):
    body = {"prompt": prompt, "max_tokens": 12, "seed": 1, "ignore_eos": True, "logprobs": 0}
    status, reply = server.http("/v1/completions", body | fields)
    assert status == 200, reply
    cached = reply["usage"]["prompt_tokens_details"]["cached_tokens"]
    return reply["choices"][0]["logprobs"]["token_logprobs"], cached


def test_the_models_sampling_settings_are_the_defaults(folder):
    settings = {"temperature": 0.5, "top_k": 1, "top_p": 7}
    (folder / "generation_config.json").write_text(json.dumps(settings))
    with Server("--ignore-model-sampling", model=folder) as server:
        plain, greedy = complete(server), complete(server, temperature=0)
    assert plain != greedy
    with Server(model=folder) as server:
        assert complete(server) == greedy
        assert complete(server, temperature=1, top_k=0) == plain
        defaults = server.stub.GetModel(generation.GetModelRequest()).default_sampling
        assert {field.name for field, _ in defaults.ListFields()} == {"temperature", "top_k"}
        assert "ignored: `top_p`" in server.log()

    def generate(*flags):
        flags = ("--raw", "--prompt", "a", "--max-tokens", 12, "--seed", 1, *flags)
        return run_psa("generate", "--model", folder, *flags).stdout

    assert generate() == generate("--temperature", 0) != generate("--top-k", 0)


def test_the_rope_flags_reach_every_process():
    with Server("--rope-scaling", "yarn", "--rope-scale", 2, model=tiny_model()) as server:
        assert server.stub.GetModel(generation.GetModelRequest()).max_context == 65536
    result = run_psa("serve", "--model", tiny_model(), "--rope-scaling", "ntk", "--port", 0)
    assert result.returncode == 1
    assert "--rope-scaling must be none, linear or yarn" in result.stderr


@pytest.mark.sanitized
@pytest.mark.parametrize("kind", ["qwen35_moe.gguf", "gpt_oss.gguf", "inkling2_loop.gguf"])
def test_a_prompt_resumes_after_a_killed_worker_and_a_restart(kind, tmp_path):
    def ask(server):
        return complete(server, DOCUMENT + "What is this?", temperature=0)

    model = tiny_model(kind=kind)
    with Server(model=model) as server:
        answer, _ = ask(server)
        worker = server.children()["worker"]
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: server.children().get("worker", worker) != worker, "it is replaced")
        again, cached = ask(server)
        assert again == answer
        assert cached > len(DOCUMENT) - 48
    for expected in [0, cached]:
        with Server("--cache-dir", tmp_path, model=model) as server:
            assert ask(server) == (answer, expected)


def test_thoughts_are_parted_by_the_templates_own_tags(tmp_path):
    template = tmp_path / "chat.jinja"
    template.write_text("{{ messages[0].content }} [THINK]")
    with Scheduler("--chat-template", template) as scheduler:
        scheduler.join()
        scheduler.will_say("Hm.[/THINK]Yes.")
        reply = scheduler.generate(chat={"messages": [{"role": "user", "content": "Well?"}]})
    assert (reply.reasoning, reply.text) == ("Hm.", "Yes.")


def test_a_model_that_cannot_fit_is_refused(folder):
    """Its output matrix is a hole of 1 TiB in a sparse file."""
    config = json.loads((folder / "config.json").read_text())
    rows, hidden = 1 << 22, 1 << 16
    config |= {"vocab_size": rows, "hidden_size": hidden, "tie_word_embeddings": True}
    (folder / "config.json").write_text(json.dumps(config))
    header, size = {}, 0
    for shard in folder.glob("*.safetensors"):
        data = shard.read_bytes()
        for name, tensor in json.loads(data[8 : 8 + struct.unpack_from("<Q", data)[0]]).items():
            if name.startswith("model."):
                shape = tensor["shape"]
                shape[0 if name.endswith(("o_proj.weight", "down_proj.weight")) else -1] = hidden
                if "embed" in name:
                    shape[0] = rows
                begin, size = size, size + 4 * math.prod(shape)
                header[name] = tensor | {"data_offsets": [begin, size]}
    text = json.dumps(header).encode()
    with (folder / "model.safetensors").open("wb") as file:
        file.write(struct.pack("<Q", len(text)) + text)
        file.truncate(file.tell() + size)
    result = run_psa("generate", "--model", folder, "--prompt", "a")
    assert result.returncode == 1
    assert "of memory before any KV, but only" in result.stderr
