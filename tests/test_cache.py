"""The prefix cache, the disk cache and a small pool, through a real server."""

import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Server, run_psa, tiny_model, wait_until

# The tiny model has a token for each byte.
DOCUMENT = "".join(random.Random(1).choices("abcdefgh \n", k=3000))
CACHED = 2976


def tiny_server(*flags):
    return Server(*flags, model=tiny_model())


def ask(server, question="", **fields):
    """Returns the reply's log-probabilities, and how many tokens were cached."""
    body = {"prompt": DOCUMENT + question, "max_tokens": 12, "temperature": 0, "logprobs": 1}
    status, reply = server.http("/v1/completions", body | {"ignore_eos": True} | fields)
    assert status == 200, reply
    cached = reply["usage"]["prompt_tokens_details"]["cached_tokens"]
    return reply["choices"][0]["logprobs"]["token_logprobs"], cached


@pytest.fixture(scope="module")
def truth():
    """The reply of a server that has room for everything, and has cached nothing."""
    with tiny_server("--cache-size", 0) as server:
        logprobs, cached = ask(server)
    assert cached == 0
    return logprobs


def test_a_second_question_shares_the_document_within_its_salt(truth):
    with tiny_server() as server:
        assert ask(server, "What?")[1] == 0
        assert ask(server) == (truth, CACHED)
        assert ask(server, cache_salt="tenant") == (truth, 0)
        assert ask(server, cache_salt="tenant") == (truth, CACHED)


def test_requests_that_arrive_together_prefill_their_prefix_once():
    with tiny_server() as server, ThreadPoolExecutor(4) as threads:
        replies = threads.map(lambda question: ask(server, question), "1234")
        assert sorted(cached for _, cached in replies) == [0, CACHED, CACHED, CACHED]


def test_a_pool_smaller_than_the_requests_changes_no_token(truth):
    flags = ("--pool-size", "768KiB", "--max-step-tokens", 64, "--max-context", 3100)
    with tiny_server(*flags) as server, ThreadPoolExecutor(4) as threads:
        replies = threads.map(lambda salt: ask(server, cache_salt=salt), "1234")
        assert list(replies) == [(truth, 0)] * 4
        assert server.metrics().total("psa_cache_misses_total", tier="ram") > 0
        server.wait_until_idle()


def test_requests_wait_their_turn_when_the_last_tier_is_full(truth):
    flags = ("--pool-size", "768KiB", "--cache-size", "1280KiB", "--max-step-tokens", 64)
    with tiny_server(*flags) as server, ThreadPoolExecutor(4) as threads:
        replies = threads.map(lambda salt: ask(server, cache_salt=salt), "1234")
        assert list(replies) == [(truth, 0)] * 4
        status, reply = server.http("/v1/completions", {"prompt": DOCUMENT * 2})
        assert status == 400
        assert "maximum context length" in reply["error"]["message"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_document_stays_read_across_a_restart(tmp_path, truth, stop):
    with tiny_server("--cache-dir", tmp_path) as server:
        ask(server, max_tokens=1)
        if stop == signal.SIGKILL:
            wait_until(
                lambda: server.metrics().total("psa_cache_held_bytes") == 0, "the worker rests"
            )
        server.process.send_signal(stop)
        server.process.wait(60)
    with tiny_server("--cache-dir", tmp_path) as server:
        assert ask(server) == (truth, CACHED)


def test_damage_on_disk_costs_time_and_no_token(tmp_path, truth):
    with tiny_server("--cache-dir", tmp_path) as server:
        ask(server)
    [blocks] = tmp_path.glob("*.blocks")
    with blocks.open("r+b") as file:
        file.seek(blocks.stat().st_size // 4)
        file.write(os.urandom(blocks.stat().st_size // 4))
    with tiny_server("--cache-dir", tmp_path) as server:
        logprobs, cached = ask(server)
        assert logprobs == truth
        assert 0 < cached < CACHED
        assert "damaged" in server.log()
        assert ask(server) == (truth, CACHED)


def test_a_second_server_on_the_folder_is_refused(tmp_path):
    with tiny_server("--cache-dir", tmp_path):
        second = run_psa(
            *("serve", "--model", tiny_model(), "--cache-dir", tmp_path),
            *("--port", 0, "--grpc-port", 0),
        )
    assert second.returncode == 1
    assert "in use by another server" in second.stderr
