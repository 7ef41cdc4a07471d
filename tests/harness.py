"""Runs the real `psa` binary for the whole-system tests, and speaks to it."""

import contextlib
import http.client
import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import grpc
import pytest

REPO = Path(__file__).resolve().parent.parent
PSA = REPO / "bazel-bin" / "cli" / "psa"

# The stubs are compiled from the .proto files as they are imported.
sys.path.append(str(REPO / "proto"))
decoding = grpc.protos("psa/v1/decoding.proto")
generation, generation_grpc = grpc.protos_and_services("psa/v1/generation.proto")
kvstore, kvstore_grpc = grpc.protos_and_services("psa/v1/kvstore.proto")
worker, worker_grpc = grpc.protos_and_services("psa/v1/worker.proto")


def model_path():
    """The demo model, SmolLM2-135M-Instruct."""
    if "PSA_TEST_MODEL" not in os.environ:
        pytest.fail("PSA_TEST_MODEL is not set: use tools/test")
    return os.environ["PSA_TEST_MODEL"]


def environment(**variables):
    """This process's variables, less the PSA_* settings of whoever runs the tests."""
    return {k: v for k, v in os.environ.items() if not k.startswith("PSA_")} | variables


def run_psa(*arguments, env=None, input="", timeout=120):
    """Runs `psa` to its end, and captures what it prints."""
    return subprocess.run(
        [PSA, *map(str, arguments)],
        env=environment(**(env or {})),
        input=input,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )


def wait_until(condition, what, timeout=60):
    """Returns the first true value of `condition()`. The timeout only catches a hang."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.01)
    return value


def unique_name():
    return f"psa-test-{secrets.token_hex(8)}"


def dial(target):
    return grpc.insecure_channel(target, options=[("grpc.enable_http_proxy", 0)])


class Process(contextlib.AbstractContextManager):
    """A `psa` command that serves both APIs, on free ports, until its context ends."""

    def __init__(self, command, *flags, listening):
        """Returns once the log has `listening`, followed by the addresses."""
        self._resources = contextlib.ExitStack()
        self._log = Path(self._resources.enter_context(tempfile.TemporaryDirectory())) / "log"
        arguments = [command, "--model", model_path(), "--port", 0, "--grpc-port", 0, *flags]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [PSA, *map(str, arguments)], env=environment(), stdin=subprocess.DEVNULL, stderr=log
            )
        pattern = re.compile(listening + r"grpc=(\S+:\d+) http=(\S+:\d+)[;\n]")
        try:
            found = wait_until(lambda: self._search_log(pattern), "the server listens")
        except BaseException:
            self.__exit__()
            raise
        self.grpc_address, self.http_address = found.groups()
        self.channel = self._resources.enter_context(dial(self.grpc_address))
        self.stub = generation_grpc.GenerationServiceStub(self.channel)

    def _search_log(self, pattern):
        assert self.process.poll() is None, f"the server ended:\n{self.log()}"
        return pattern.search(self.log())

    def __exit__(self, *_):
        with self._resources:
            self.process.terminate()
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def log(self):
        return self._log.read_text()

    def openai(self, api_key="none"):
        """The official client."""
        import openai  # Slow to import, and most tests do without it.

        return openai.OpenAI(
            base_url=f"http://{self.http_address}/v1",
            api_key=api_key,
            max_retries=0,
            timeout=120,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )

    def send(self, path, body=None, headers=None):
        """Sends a GET, or a POST of JSON or bytes, and returns the open connection."""
        connection = http.client.HTTPConnection(self.http_address, timeout=120)
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body).encode()
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        return connection

    def http(self, path, body=None, headers=None):
        """Returns the status and the JSON of an answer, which must be strict UTF-8."""
        with contextlib.closing(self.send(path, body, headers)) as connection:
            response = connection.getresponse()
            return response.status, json.loads(response.read().decode())

    def stream(self, timeout=120, **fields):
        """Calls GenerateStream with the fields of a GenerateRequest."""
        request = generation.GenerateStreamRequest(request=fields)
        return self.stub.GenerateStream(request, timeout=timeout)

    def generate(self, timeout=120, **fields):
        return self.stub.Generate(generation.GenerateRequest(**fields), timeout=timeout)

    def tokenize(self, text):
        return list(self.stub.Tokenize(generation.TokenizeRequest(text=text)).tokens)


class Server(Process):
    """`psa serve` with the demo model: a scheduler, a worker and a kvstore."""

    def __init__(self, *flags):
        self._kvstore_socket = unique_name()
        flags = ("--kvstore-socket", self._kvstore_socket, *flags)
        super().__init__("serve", *flags, listening="ready: ")

    def granted_slots(self):
        """The blocks that the kvstore has handed out and not got back."""
        with dial(f"unix-abstract:{self._kvstore_socket}") as channel:
            stub = kvstore_grpc.KvStoreServiceStub(channel)
            return stub.GetStats(kvstore.GetStatsRequest(), timeout=60).granted_slots

    def wait_until_idle(self):
        wait_until(lambda: self.granted_slots() == 0, "every block is free")
