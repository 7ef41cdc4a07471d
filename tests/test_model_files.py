"""What a server does when its model's files are damaged, or change under it."""

import json
import math
import os
import shutil
import signal
import struct
from pathlib import Path

import pytest
from harness import Server, tiny_model

PROMPT = "A prompt that is long enough for some of its blocks to be stored. " * 2


@pytest.fixture
def model(tmp_path):
    return Path(shutil.copy(tiny_model(), tmp_path / "model.gguf"))


def ask(server):
    body = {"prompt": PROMPT, "max_tokens": 8, "temperature": 0, "logprobs": 1}
    status, reply = server.http("/v1/completions", body)
    return reply["choices"][0]["logprobs"]["token_logprobs"] if status == 200 else status


@pytest.fixture(scope="module")
def truth():
    with Server(model=tiny_model()) as server:
        return ask(server)


def assert_stops(server, model):
    assert server.process.wait(60) == 1
    assert f"{model} has changed" in server.log().splitlines()[-1]


@pytest.mark.parametrize(
    "change",
    [lambda path: shutil.copyfile(tiny_model(seed=2), path), lambda path: os.truncate(path, 100)],
    ids=["overwritten", "truncated"],
)
def test_a_file_that_is_written_to_stops_the_server_and_spoils_no_cache(model, truth, change):
    flags = ("--cache-dir", model.parent / "kv")
    with Server(*flags, model=model) as server:
        change(model)
        assert ask(server) == 503
        assert_stops(server, model)
    with Server(*flags, model=tiny_model()) as server:
        assert ask(server) == truth


@pytest.mark.parametrize("child", ["worker", "scheduler"])
def test_a_file_that_is_deleted_or_replaced_serves_on_until_it_is_needed_again(model, truth, child):
    with Server(model=model) as server:
        model.unlink()
        assert ask(server) == truth
        shutil.copy(tiny_model(seed=2), model)
        assert ask(server) == truth
        os.kill(server.children()[child], signal.SIGKILL)
        assert_stops(server, model)


@pytest.mark.parametrize(
    "tensor", ["norm", *(f"{role}_proj" for role in ["q", "k", "v", "o", "gate", "up", "down"])]
)
def test_a_weight_that_is_no_number_is_an_error_and_no_empty_reply(tmp_path, tensor):
    folder = Path(shutil.copytree(tiny_model(kind="folder"), tmp_path / "tiny"))
    shard = min(folder.glob("*.safetensors"))
    data = bytearray(shard.read_bytes())
    start = 8 + struct.unpack_from("<Q", data)[0]
    entry = next(entry for name, entry in json.loads(data[8:start]).items() if tensor in name)
    struct.pack_into("<f", data, start + entry["data_offsets"][0], math.nan)
    shard.write_bytes(data)
    for flags in [], ["--kv-type=f16"]:
        with Server(*flags, model=folder) as server:
            # Even the first token must not be made up.
            request = {"prompt": "abc" * 20, "max_tokens": 1}
            status, answer = server.http("/v1/completions", request)
            assert status == 500 and "not finite" in answer["error"]["message"]
            assert "not finite" in server.log()
