"""How `psa serve` starts, idles and ends, and what it says when it cannot start."""

import json
import os
import re
import shutil
import signal
import struct
import time
from pathlib import Path

import grpc
import harness
import pytest
from harness import Server, model_path, run_psa, tiny_model, wait_until
from load import SMALL


def stat(pid):
    """The fields of /proc/PID/stat from the state on, or None once the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    except (FileNotFoundError, ProcessLookupError):
        return None


def is_running(pid):
    fields = stat(pid)
    return fields is not None and fields[0] != "Z"


def files_in_use(pid):
    """The files that a process has open for writing or maps as shared and writable."""
    maps = (line.split(maxsplit=5) for line in Path(f"/proc/{pid}/maps").read_text().splitlines())
    names = [fields[5] for fields in maps if fields[1] == "rw-s" and len(fields) == 6]
    for link in Path(f"/proc/{pid}/fd").iterdir():
        if int(link.name) > 2 and link.lstat().st_mode & 0o200:
            names.append(os.readlink(link))
    return [name for name in names if Path(name).exists()]


@pytest.mark.parametrize(
    "signals",
    [[signal.SIGINT], [signal.SIGTERM], [signal.SIGTERM, signal.SIGTERM], [signal.SIGKILL]],
    ids=["interrupt", "drain-timeout", "second-signal", "kill"],
)
def test_leaves_no_process_or_file(signals):
    # The request would outlast the test, so only the timeout or a signal can end a drain.
    with Server("--drain-timeout", 0.2 if signals == [signal.SIGTERM] else 3600) as server:
        stream = server.stream(text="Count:", max_tokens=8000, ignore_eos=True)
        next(stream)
        processes = server.children()
        assert set(processes) == {"scheduler", "worker", "kvstore"}
        assert [name for pid in processes.values() for name in files_in_use(pid)] == []
        server.process.send_signal(signals[0])
        for second in signals[1:]:
            wait_until(lambda: server.get("/health")[0] == 503, "the server drains")
            server.process.send_signal(second)
        assert server.process.wait(30) == (-9 if signals == [signal.SIGKILL] else 0)
        wait_until(lambda: not any(map(is_running, processes.values())), "the children end")
        with pytest.raises(grpc.RpcError) as error:
            list(stream)
        assert error.value.code() == grpc.StatusCode.UNAVAILABLE
        assert "is killed" not in server.log()


def test_a_worker_that_keeps_failing_waits_ever_longer_and_then_recovers(tmp_path):
    model = Path(shutil.copy(tiny_model(), tmp_path))
    with Server(*SMALL, model=model) as server:
        away = model.rename(tmp_path / "away")
        os.kill(server.children()["worker"], signal.SIGKILL)
        server.wait_for_log("delay_seconds=0.8")
        away.rename(model)
        assert re.findall(r"delay_seconds=(\S+)", server.log())[:4] == ["0.1", "0.2", "0.4", "0.8"]
        assert "the worker was ended by signal 9" in server.log()
        assert "No such file" in server.log()
        server.wait_until_healthy()
        assert server.generate(text="a", max_tokens=3, ignore_eos=True).tokens


def test_a_restart_survives_the_removal_of_the_program(tmp_path, monkeypatch):
    program = Path(shutil.copy(harness.PSA, tmp_path))
    monkeypatch.setattr(harness, "PSA", program)
    with Server(*SMALL, model=tiny_model()) as server:
        program.unlink()
        os.kill(server.children()["worker"], signal.SIGKILL)
        server.wait_for_log("will be restarted")
        assert server.generate(text="a", max_tokens=3, ignore_eos=True).tokens


def test_the_workers_share_the_cores():
    with Server("--workers", 3, "--pool-size", "64MiB", model=tiny_model()) as server:
        assert {"worker", "worker 1", "worker 2"} <= set(server.children())
        threads = [int(n) for n in re.findall(r"worker\S* info: .*?(\d+) thread", server.log())]
        assert len(threads) == 3
        assert sum(threads) <= max(3, len(os.sched_getaffinity(0)))


def test_the_json_log_is_all_json_and_has_no_prompt():
    with Server(*SMALL, "--log-format", "json", model=tiny_model()) as server:
        reply = server.generate(text="a private matter", max_tokens=2)
        os.kill(server.children()["kvstore"], signal.SIGKILL)
        server.wait_for_log("will be restarted")
        server.process.terminate()
        assert server.process.wait(30) == 0
        events = [json.loads(line) for line in server.log().splitlines()]
        assert "private" not in server.log()
    assert {event["process"] for event in events} >= {"supervisor", "scheduler", "worker"}
    assert all({"time", "level", "message"} <= event.keys() for event in events)
    assert reply.summary.request_id in [event.get("request") for event in events]

    result = run_psa("serve", "--model", "no\nsuch", "--log-format", "json")
    assert "no\nsuch" in json.loads(result.stderr)["message"]


def test_tells_its_version():
    result = run_psa("--version")
    assert result.returncode == 0
    assert re.fullmatch(r"psa \d+\.\d+\.\d+\n", result.stdout)


def test_an_idle_server_sleeps(server):
    server.generate(text="Hello", max_tokens=2)
    server.wait_until_idle()
    processes = [server.process.pid, *server.children().values()]

    def ticks():
        return sum(int(stat(pid)[11]) + int(stat(pid)[12]) for pid in processes)

    def slept():
        before = ticks()
        time.sleep(0.5)
        return ticks() == before

    wait_until(slept, "half a second passes without CPU time")


def test_secrets_are_not_in_arguments():
    with Server("--api-key", "hidden-key", "--admin-secret", "hidden-secret") as server:
        for pid in server.children().values():
            assert len(Path(f"/proc/{pid}/cmdline").read_text().split("\0")) == 3
        assert "hidden" not in server.log()


def with_tensor_type(model, number):
    name = b"blk.0.ffn_down.weight"
    # The name is followed by the count of dimensions, two dimensions and the type.
    at = model.index(name) + len(name) + 4 + 16
    return model[:at] + struct.pack("<I", number) + model[at + 4 :]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (None, "No such file"),
        (lambda model: b"<html>Not found</html>" * 9, "not a GGUF"),
        (lambda model: model[:100_000], "truncated"),
        (lambda model: model[:-1000], "truncated"),
        (lambda model: model.replace(b"llama", b"mamba", 1), "mamba"),
        (lambda model: with_tensor_type(model, 34), "TQ1_0"),
    ],
)
def test_a_bad_model_is_named_once(tmp_path, damage, cause):
    path = tmp_path / "model.gguf"
    if damage:
        path.write_bytes(damage(Path(model_path()).read_bytes()))
    result = run_psa("serve", "--model", path, "--port", 0, "--grpc-port", 0)
    path.unlink(missing_ok=True)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert str(path) in line
    assert cause in line


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--threshold", "1.5"], "(0, 1]"),
        (["--summary", "best"], "choose from"),
        (["--audit-rate", "2"], "--audit-rate"),
        (["--pool-size", "1MiB"], "--pool-size"),
        (["--max-context", "9000"], "at most 8192"),
        (["--workers", "-1"], "--workers"),
        (["--step-timeout", "0"], "--step-timeout"),
        (["--log-format", "xml"], "--log-format"),
    ],
)
def test_a_bad_flag_is_named(flags, cause):
    result = run_psa("serve", "--model", model_path(), "--port", 0, "--grpc-port", 0, *flags)
    assert result.returncode == 1
    assert cause in result.stderr
