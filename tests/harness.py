"""Runs the real `psa` binary for the whole-system tests, and speaks to it."""

import atexit
import contextlib
import functools
import http.client
import json
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import grpc
import pytest

REPO = Path(__file__).resolve().parent.parent
PSA = Path(os.environ.get("PSA_TEST_BINARY", REPO / "bazel-bin" / "cli" / "psa"))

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


@functools.cache
def tiny_model(seed=1, kind=None):
    """A model with random weights, a token for each byte and a context of 32,768 tokens.

    write_tiny_model.cc lists the kinds.
    """
    folder = tempfile.mkdtemp(prefix="psa-tiny-")
    atexit.register(shutil.rmtree, folder)
    command = [REPO / "bazel-bin/tests/write_tiny_model", kind or str(seed)]
    path = subprocess.check_output(command, cwd=REPO, env={"TEST_TMPDIR": folder}, text=True)
    return os.path.normpath(path)


def environment(**variables):
    """This process's variables, less the PSA_* settings of whoever runs the tests.

    The hub is out of reach unless a test says otherwise.
    """
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("PSA_")}
    return inherited | {"HF_HUB_OFFLINE": "1"} | variables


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


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def dial(target):
    options = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]
    return grpc.insecure_channel(target, options=options)


class Metrics:
    """A scrape."""

    def __init__(self, text):
        self.text = text
        self.samples = [
            (name, dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels)), float(value))
            for name, labels, value in re.findall(r"^(\w+)(\{.*\}|) (\S+)$", text, re.M)
        ]

    def values(self, name, **labels):
        """The value of each series that has the name and at least these labels."""
        return [v for n, has, v in self.samples if n == name and labels.items() <= has.items()]

    def total(self, name, **labels):
        values = self.values(name, **labels)
        assert values, f"no series of {name} has the labels {labels}"
        return sum(values)


class Daemon(contextlib.AbstractContextManager):
    """A `psa` command that runs until its context ends."""

    def __init__(self, *arguments, env=None):
        self._resources = contextlib.ExitStack()
        self._log = Path(self._resources.enter_context(tempfile.TemporaryDirectory())) / "log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [PSA, *map(str, arguments)],
                env=environment(**(env or {})),
                stdin=subprocess.DEVNULL,
                stderr=log,
            )

    def __exit__(self, *_):
        with self._resources:
            self.process.send_signal(signal.SIGINT)
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def log(self):
        return self._log.read_text()

    def wait_for_log(self, pattern):
        """Returns the match's groups. If there is none to be had, the process is stopped."""

        def search():
            assert self.process.poll() is None, f"the process ended:\n{self.log()}"
            return re.search(pattern, self.log())

        try:
            return wait_until(search, f"the log has {pattern}").groups()
        except BaseException:
            self.__exit__()
            raise

    def children(self):
        """Process ids by command. The workers after the first are "worker 1" and so on."""
        pid = self.process.pid
        found = {}
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError, IndexError):  # It has just ended.
                command = Path(f"/proc/{child}/cmdline").read_text().split("\0")[1]
                variables = Path(f"/proc/{child}/environ").read_bytes()
                index = re.search(rb"PSA_WORKER_INDEX=([1-9]\d*)", variables)
                found[f"{command} {int(index[1])}" if index else command] = int(child)
        return found


class HttpDaemon(Daemon):
    """A daemon that has an `http_address`."""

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

    def get(self, path):
        """Returns the status and the text of an answer."""
        with contextlib.closing(self.send(path)) as connection:
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metrics(self):
        status, text = self.get("/metrics")
        assert status == 200
        return Metrics(text)

    def wait_until_healthy(self):
        def healthy():
            with contextlib.suppress(ConnectionError):
                return self.get("/health")[0] == 200

        wait_until(healthy, "the health check passes")


class Process(HttpDaemon):
    """A `psa` command that serves both APIs, on free ports."""

    def __init__(self, command, *flags, listening, model=None, env=None):
        """Returns once the log has `listening`, followed by the addresses."""
        model = model or model_path()
        super().__init__(command, "--model", model, "--port", 0, "--grpc-port", 0, *flags, env=env)
        self.grpc_address, self.http_address = self.wait_for_log(
            listening + r'grpc=(\S+:\d+) http=(\S+?:\d+)[;"\n]'
        )
        self.channel = self._resources.enter_context(dial(self.grpc_address))
        self.stub = generation_grpc.GenerationServiceStub(self.channel)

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

    def anthropic(self, api_key="none"):
        """The official client."""
        import anthropic

        return anthropic.Anthropic(
            base_url=f"http://{self.http_address}",
            api_key=api_key,
            max_retries=0,
            timeout=120,
            http_client=anthropic.DefaultHttpxClient(trust_env=False),
        )

    def stream(self, timeout=120, **fields):
        """Calls GenerateStream with the fields of a GenerateRequest."""
        request = generation.GenerateStreamRequest(request=fields)
        return self.stub.GenerateStream(request, timeout=timeout)

    def generate(self, timeout=120, **fields):
        return self.stub.Generate(generation.GenerateRequest(**fields), timeout=timeout)

    def tokenize(self, text):
        return list(self.stub.Tokenize(generation.TokenizeRequest(text=text)).tokens)


class KvStoreOwner:
    """A daemon whose kvstore listens at `kvstore_socket`."""

    def granted_slots(self):
        """The blocks that the kvstore has handed out for requests, and not got back."""
        with dial(f"unix-abstract:{self.kvstore_socket}") as channel:
            stub = kvstore_grpc.KvStoreServiceStub(channel)
            return stub.GetStats(kvstore.GetStatsRequest(), timeout=60).granted_slots

    def wait_until_idle(self):
        wait_until(lambda: self.granted_slots() == 0, "every block is free")


class Server(Process, KvStoreOwner):
    """`psa serve`, by default with the demo model: a scheduler, a worker and a kvstore."""

    def __init__(self, *flags, model=None, env=None):
        self.kvstore_socket = unique_name()
        flags = ("--kvstore-socket", self.kvstore_socket, *flags)
        super().__init__("serve", *flags, listening="ready: ", model=model, env=env)


class Node(HttpDaemon, KvStoreOwner):
    """`psa node` with the tiny model. It has loaded that, but may not have joined yet."""

    def __init__(self, scheduler, secret, *flags):
        self.kvstore_socket = unique_name()
        super().__init__(
            *("node", "--model", tiny_model(), "--scheduler", scheduler, "--port", 0),
            *("--kvstore-socket", self.kvstore_socket, "--node-name", self.kvstore_socket, *flags),
            env={"PSA_WORKER_SECRET": secret},
        )
        [self.http_address] = self.wait_for_log(r'ready: http=(\S+?:\d+)["\n]')


def signs_of(reply):
    """What else a template has, if its family writes calls as `reply` does."""
    signs = {
        "<|channel|>": "<|channel|>analysis",
        "<atem:": " to=self<|message|>",
        "<|message_model|>": "<|content_thinking|>",
    }
    return "".join(sign for tag, sign in signs.items() if tag in reply)
