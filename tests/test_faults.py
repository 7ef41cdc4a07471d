"""What clients of `psa serve` see when its processes die or hang, or other clients misbehave."""

import contextlib
import http.client
import json
import mmap
import os
import signal
import socket
import struct
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from harness import Server, tiny_model, wait_until
from load import (
    BLOCK_TOKENS,
    SMALL,
    STREAMS,
    Stream,
    assert_undisturbed,
    finish,
    frozen,
    prompt,
    request,
    start_streams,
    undisturbed_replies,
)

RESTARTS = "psa_process_restarts_total"
PREFIX_HITS = "psa_cache_prefix_hit_tokens_total"
SEALED_PROMPT_TOKENS = sum(len(prompt(i)) // BLOCK_TOKENS * BLOCK_TOKENS for i in range(STREAMS))


def tiny_server(*flags):
    return Server(*SMALL, *flags, model=tiny_model())


def test_the_load_notices_one_wrong_block():
    slot_bytes, tag_bytes = 2560, 48  # For the tiny model's 8-bit blocks.
    with tiny_server() as server:
        assert_undisturbed(3, server.generate(**request(3, 8)).tokens, 8)
        files = Path(f"/proc/{server.children()['kvstore']}/fd").iterdir()
        (memory,) = [file for file in files if "psa-kv-pool" in os.readlink(file)]
        with memory.open("r+b") as file, mmap.mmap(file.fileno(), 0) as pool:
            slots = len(pool) // (slot_bytes + tag_bytes)
            tags = struct.iter_unpack("<40xII", pool[slots * slot_bytes :])
            # By the end of its block and its head, where a cached block begins.
            starts = {tag: slot * slot_bytes for slot, tag in enumerate(tags)}
            wrong, other = starts[64, 1], starts[96, 1]
            pool.move(wrong, other, slot_bytes)
        with pytest.raises(AssertionError, match="the KV is wrong"):
            assert_undisturbed(3, server.generate(**request(3, 8)).tokens, 8)


@pytest.mark.parametrize(
    ("fault", "cause", "flags"),
    [(signal.SIGKILL, "died", []), (signal.SIGSTOP, "hung", ["--step-timeout", 4])],
    ids=["killed", "frozen"],
)
def test_requests_outlive_their_worker_and_use_the_blocks_it_left(fault, cause, flags):
    with tiny_server(*flags) as server:
        before = server.children()
        streams = start_streams(server)
        os.kill(before["worker"], fault)
        finish(streams)

        after = server.children()
        assert [name for name in before if before[name] != after[name]] == ["worker"]
        metrics = server.metrics()
        assert metrics.total(RESTARTS) == metrics.total(RESTARTS, cause=cause) == 1
        assert metrics.total("psa_requests_resumed_total") == STREAMS
        # These counters began with the new worker, which never saw the prompts prefilled.
        assert metrics.total(PREFIX_HITS) >= SEALED_PROMPT_TOKENS
        # It also found every whole block of the replies.
        assert metrics.total("psa_worker_tokens_total", phase="prefill") <= STREAMS * BLOCK_TOKENS
        server.wait_until_idle()


def test_requests_outlive_one_of_two_workers():
    with tiny_server("--workers", 2) as server:
        before = server.children()
        streams = start_streams(server)
        os.kill(before["worker 1"], signal.SIGKILL)
        finish(streams)
        metrics = server.metrics()
        assert 0 < metrics.total("psa_requests_resumed_total") < STREAMS
        assert metrics.total(RESTARTS) == metrics.total(RESTARTS, worker="1") == 1
        assert server.children()["worker"] == before["worker"]
        server.wait_until_idle()


def test_a_request_that_hangs_every_worker_fails_alone():
    # On the plain back end, the later steps over this prompt take minutes.
    poison = [7] * 30_000
    long_steps = ("--max-step-tokens", 8192, "--prefill-chunk", 8192, "--prefill-time", 60)
    with tiny_server("--device", "reference", "--step-timeout", 4, *long_steps) as server:
        running = start_streams(server, count=1, max_tokens=300)
        call = server.stream(tokens={"ids": poison}, max_tokens=1)
        call.initial_metadata()
        behind = Stream(server, 1, max_tokens=20)

        with pytest.raises(grpc.RpcError) as error:
            list(call)
        assert error.value.code() == grpc.StatusCode.INTERNAL
        finish([*running, behind])
        metrics = server.metrics()
        assert metrics.total("psa_request_errors_total", cause="kills_workers") == 1
        assert metrics.total("psa_request_errors_total") == 1
        assert metrics.total(RESTARTS) == metrics.total(RESTARTS, cause="hung") == 3
        server.wait_until_idle()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_requests_outlive_the_kvstore_and_are_prefilled_again(fault):
    with tiny_server("--step-timeout", 4) as server:
        before = server.children()
        streams = start_streams(server)
        os.kill(before["kvstore"], fault)
        finish(streams)

        after = server.children()
        assert {name for name in before if before[name] != after[name]} == {"kvstore", "worker"}
        metrics = server.metrics()
        assert metrics.total(RESTARTS, process="kvstore") == 1
        assert metrics.total(PREFIX_HITS) == 0
        assert metrics.total("psa_worker_tokens_total", phase="prefill") > SEALED_PROMPT_TOKENS
        server.wait_until_idle()


@pytest.mark.parametrize("victim", ["worker", "kvstore"])
def test_requests_outlive_deaths_that_strike_as_they_start_spill_and_end(victim, tmp_path):
    # The pool is too small for the four together, so blocks are always on their way to disk.
    flags = ("--threads", 1, "--pool-size", "512KiB", "--cache-dir", tmp_path)
    undisturbed_replies()
    with Server(*flags, model=tiny_model()) as server, ThreadPoolExecutor(STREAMS) as pool:
        done = threading.Event()
        served = [0] * STREAMS

        def client(index):
            while not done.is_set():
                # Every other request finds its prompt in the cache.
                salt = str(served[index] // 2)
                reply = server.generate(**request(index, 8), cache_salt=salt)
                assert_undisturbed(index, reply.tokens, 8)
                served[index] += 1

        clients = [pool.submit(client, index) for index in range(STREAMS)]

        def wait_for_progress():
            goal = max(served) + 3
            wait_until(lambda: min(served) >= goal or any(c.done() for c in clients), "all go on")
            for finished in filter(Future.done, clients):
                finished.result()

        try:
            for _ in range(4):
                wait_for_progress()
                os.kill(server.children()[victim], signal.SIGKILL)
            wait_for_progress()
        finally:
            done.set()
        for finished in clients:
            finished.result()
        assert server.metrics().total(RESTARTS, process=victim) == 4
        server.wait_until_idle()


def test_a_frozen_scheduler_is_replaced():
    with tiny_server("--step-timeout", 3) as server:
        os.kill(server.children()["scheduler"], signal.SIGSTOP)
        server.wait_for_log("the scheduler has stopped answering(?s:.*)will be restarted")
        server.wait_until_healthy()
        metrics = server.metrics()
        assert metrics.total(RESTARTS) == metrics.total(RESTARTS, process="scheduler") == 1
        assert server.http("/v1/completions", {"prompt": "a"})[0] == 200


def test_a_pause_of_the_whole_machine_is_no_hung_step():
    # On the plain back end, nearly all the time is spent inside a step.
    with tiny_server("--device", "reference", "--step-timeout", 4) as server:
        processes = [server.process.pid, *server.children().values()]
        stream = server.stream(tokens={"ids": [7] * 2000}, max_tokens=1)
        next(stream)
        with contextlib.ExitStack() as pause:
            time.sleep(0.02)
            for pid in processes:
                pause.enter_context(frozen(pid))
            time.sleep(5)
        assert list(stream)[-1].HasField("summary")
        metrics = server.metrics()
        assert metrics.total(RESTARTS) == metrics.total("psa_workers_lost_total") == 0


def test_a_killed_scheduler_fails_its_requests_and_comes_back_on_its_ports():
    with tiny_server() as server:
        before = server.children()
        streams = start_streams(server)
        assert server.granted_slots() > 0
        os.kill(before["scheduler"], signal.SIGKILL)
        for stream in streams:
            with pytest.raises(grpc.RpcError) as error:
                stream.read()
            assert error.value.code() == grpc.StatusCode.UNAVAILABLE
            assert_undisturbed(stream.index, stream.tokens, len(stream.tokens))

        server.wait_until_idle()
        server.wait_until_healthy()
        after = server.children()
        assert [name for name in before if before[name] != after[name]] == ["scheduler"]
        metrics = server.metrics()
        assert metrics.total("psa_cache_held_bytes") == 0
        assert metrics.total("psa_worker_pool_held_bytes") == 0
        grpc.channel_ready_future(server.channel).result(60)
        finish(start_streams(server, max_tokens=50))
        assert server.metrics().total(PREFIX_HITS) == SEALED_PROMPT_TOKENS


@pytest.mark.parametrize("worker_dies", [False, True], ids=["calm", "worker-dies"])
def test_sigterm_refuses_new_requests_and_finishes_the_rest(worker_dies):
    with tiny_server("--drain-timeout", 600) as server:
        worker = server.children()["worker"]
        streams = start_streams(server)
        with frozen(worker):
            server.process.terminate()
            wait_until(lambda: server.get("/health")[0] == 503, "the server drains")
            assert server.http("/v1/completions", {"prompt": "a"})[0] == 503
            assert server.stream(**request(0)).code() == grpc.StatusCode.UNAVAILABLE
        if worker_dies:
            os.kill(worker, signal.SIGKILL)
        finish(streams)
        assert server.process.wait(60) == 0
        assert ("will be restarted" in server.log()) == worker_dies
        assert "is killed" not in server.log()


def test_a_client_that_stops_reading_holds_up_nobody_and_is_dropped():
    body = {"prompt": "a", "max_tokens": 32000, "ignore_eos": True, "logprobs": 20, "stream": True}
    with tiny_server() as server, socket.socket() as deaf:
        host, port = server.http_address.split(":")
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.connect((host, int(port)))
        connection = http.client.HTTPConnection(server.http_address)
        connection.sock = deaf
        connection.request("POST", "/v1/completions", json.dumps(body))

        def dropped():
            assert_undisturbed(0, server.generate(**request(0, 500)).tokens, 500)
            return server.metrics().total("psa_request_errors_total", cause="slow_client")

        assert wait_until(dropped, "the deaf client is dropped", timeout=300) == 1
        server.wait_until_idle()


def test_ten_times_the_load_is_refused_without_waiting_for_the_worker():
    room = 4
    with tiny_server("--max-sequences", 2, "--max-queue", 2) as server:

        def over_grpc():
            try:
                assert_undisturbed(0, server.generate(**request(0, 20)).tokens, 20)
            except grpc.RpcError as error:
                assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
                return "refused"
            return "served"

        def over_http():
            body = {"prompt": "a", "max_tokens": 20, "ignore_eos": True}
            with contextlib.closing(server.send("/v1/completions", body)) as connection:
                response = connection.getresponse()
                if response.status == 429:
                    assert int(response.getheader("Retry-After")) >= 1
                    return "refused"
                assert json.load(response)["usage"]["completion_tokens"] == 20
                return "served"

        with ThreadPoolExecutor(10 * room) as pool:
            with frozen(server.children()["worker"]):
                calls = [pool.submit(call) for call in [over_grpc, over_http] * (5 * room)]
                wait_until(lambda: sum(c.done() for c in calls) >= 9 * room, "the rest is refused")
            outcomes = [call.result() for call in calls]
        assert 2 <= outcomes.count("served") <= room
        refusals = server.metrics().total("psa_request_errors_total", cause="overloaded")
        assert refusals == outcomes.count("refused")
        finish(start_streams(server, count=2, max_tokens=50))
        server.wait_until_idle()
