"""What a server does when its model's files change under it."""

import os
import shutil
import signal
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
