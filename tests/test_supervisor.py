"""How `psa serve` starts, idles and ends, and what it says when it cannot start."""

import os
import signal
import struct
import time
from pathlib import Path

import pytest
from harness import Server, model_path, run_psa, wait_until


def children(server):
    """The process id of each of the server's children, by its command."""
    pid = server.process.pid
    pids = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return {Path(f"/proc/{p}/cmdline").read_text().split("\0")[1]: int(p) for p in pids}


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


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_leaves_no_process_or_file(stop):
    with Server() as server:
        stream = server.stream(text="Count:", max_tokens=2000, ignore_eos=True)
        next(stream)
        processes = children(server)
        assert set(processes) == {"scheduler", "worker", "kvstore"}
        assert [name for pid in processes.values() for name in files_in_use(pid)] == []
        server.process.send_signal(stop)
        assert server.process.wait(30) == (-stop if stop == signal.SIGKILL else 0)
        wait_until(lambda: not any(map(is_running, processes.values())), "the children end")


def test_says_which_child_died_and_stops_the_others():
    with Server() as server:
        processes = children(server)
        os.kill(processes["kvstore"], signal.SIGKILL)
        assert server.process.wait(30) == 1
        assert "the kvstore was ended by signal 9" in server.log()
        assert not any(map(is_running, processes.values()))


def test_an_idle_server_sleeps(server):
    server.generate(text="Hello", max_tokens=2)
    server.wait_until_idle()
    processes = [server.process.pid, *children(server).values()]

    def ticks():
        return sum(int(stat(pid)[11]) + int(stat(pid)[12]) for pid in processes)

    def slept():
        before = ticks()
        time.sleep(0.5)
        return ticks() == before

    wait_until(slept, "half a second passes without CPU time")


def test_secrets_are_not_in_arguments():
    with Server("--api-key", "hidden-key") as server:
        for pid in children(server).values():
            assert len(Path(f"/proc/{pid}/cmdline").read_text().split("\0")) == 3
        assert "hidden-key" not in server.log()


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
        (lambda model: with_tensor_type(model, 19), "IQ1_S"),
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
    ],
)
def test_a_bad_flag_is_named(flags, cause):
    result = run_psa("serve", "--model", model_path(), "--port", 0, "--grpc-port", 0, *flags)
    assert result.returncode == 1
    assert cause in result.stderr
