"""A server process on a loopback port."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from peers.client import BenchmarkError, is_healthy

START_TIMEOUT_SECONDS = 1200


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Process:
    """Starts `command` and waits until /health answers. Leaving a `with` block ends it."""

    def __init__(self, command: Sequence[str], port: int, variables: Mapping[str, str]) -> None:
        self.port = port
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed by stop
        start = time.perf_counter()
        self._child = subprocess.Popen(
            command,
            env={**os.environ, **variables},
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
        )
        try:
            self._wait_until_ready(start)
        except BaseException:
            self.stop()
            raise
        self.ready_seconds = time.perf_counter() - start

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._signal(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(10)
        self._signal(signal.SIGKILL)
        self._child.wait()
        self._log.close()

    def pss_bytes(self) -> int:
        """The memory of the process and all below it, with shared pages counted once."""
        return sum(
            int(line.split()[1]) * 1024
            for pid in _family(self._child.pid)
            for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
            if line.startswith("Pss:")
        )

    def cpu_seconds(self) -> float:
        ticks = 0
        for pid in _family(self._child.pid):
            fields = _stat(pid)
            ticks += int(fields[11]) + int(fields[12]) if fields else 0
        return ticks / os.sysconf("SC_CLK_TCK")

    def _signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._child.pid, number)

    def _wait_until_ready(self, start: float) -> None:
        while not is_healthy(self.port):
            waited = time.perf_counter() - start
            if self._child.poll() is not None or waited > START_TIMEOUT_SECONDS:
                self._log.seek(0)
                ending = self._log.read()[-3000:].decode(errors="replace")
                raise BenchmarkError(f"it did not start; its log ends:\n{ending}")
            time.sleep(max(0.005, waited / 100))


def _stat(pid: int) -> list[str]:
    """The fields of /proc/PID/stat after the name; none if the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def _family(root: int) -> Iterator[int]:
    pids = [int(entry.name) for entry in Path("/proc").glob("[0-9]*")]
    parents = {pid: int(fields[1]) for pid in pids if (fields := _stat(pid))}
    pending = [root]
    while pending:
        yield (pid := pending.pop())
        pending += [child for child, parent in parents.items() if parent == pid]
