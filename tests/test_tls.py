"""TLS on the scheduler's three TCP listeners, with our clients and with others'."""

import contextlib
import http.client
import json
import socket
import ssl
import subprocess

import grpc
import pytest
from harness import Node, free_port, generation, generation_grpc, run_psa, tiny_model, unique_name
from scripted import SECRET, Scheduler, read_stream


def make_identity(folder):
    cert, key = folder / "cert.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=psa"
    names = "subjectAltName=IP:127.0.0.1,DNS:psa.test"
    arguments = [*request.split(), "-addext", names, "-out", cert, "-keyout", key]
    subprocess.run(arguments, check=True, capture_output=True)
    return cert, key


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    return make_identity(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def secure(identity):
    """A scheduler with TLS, and a real node that has joined it over TCP."""
    cert, key = identity
    target = f"127.0.0.1:{free_port()}"
    flags = ("--tls-cert", cert, "--tls-key", key, "--admin-secret", "master")
    with (
        Scheduler(*flags, worker_target=target, model=tiny_model()) as scheduler,
        Node(target, SECRET, "--tls-ca", cert) as node,
    ):
        node.wait_until_healthy()
        yield scheduler


@pytest.mark.parametrize("name", [[], ["--tls-server-name", "psa.test"]])
def test_an_https_url_leads_to_the_grpc_port(secure, identity, name):
    ask = ("--server", f"https://{secure.http_address}/v1", "--raw", "-p", "a", "-n", 1, *name)
    result = run_psa("generate", *ask, "--tls-ca", identity[0])
    assert result.returncode == 0, result.stderr
    assert "certificate" in run_psa("generate", *ask).stderr


def test_https_streams_and_keeps_its_connection(secure, identity):
    context = ssl.create_default_context(cafile=identity[0])
    connection = http.client.HTTPSConnection(secure.http_address, context=context, timeout=120)
    # The padding takes many TLS records.
    body = {"prompt": "a", "max_tokens": 50, "temperature": 0, "user": "x" * 200_000}
    with contextlib.closing(connection):
        connection.request("POST", "/v1/completions", json.dumps(body))
        text = json.load(connection.getresponse())["choices"][0]["text"]
        connection.request("POST", "/v1/completions", json.dumps(body | {"stream": True}))
        assert read_stream(connection.getresponse()) == (text, None)


def test_https_ends_a_connection_in_good_order(secure, identity):
    context = ssl.create_default_context(cafile=identity[0])
    host, port = secure.http_address.split(":")
    plain = socket.create_connection((host, int(port)), timeout=60)
    with context.wrap_socket(plain, server_hostname=host, suppress_ragged_eofs=False) as tls:
        tls.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        assert tls.makefile("rb").read().endswith(b'{"status":"ok"}')


def test_grpc_clients_check_the_certificate(secure, identity):
    cert = identity[0]
    credentials = grpc.ssl_channel_credentials(cert.read_bytes())
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(secure.grpc_address, credentials, options) as channel:
        stub = generation_grpc.GenerationServiceStub(channel)
        assert stub.GetModel(generation.GetModelRequest(), timeout=60).device

    for command in (
        ("generate", "--raw", "--prompt", "a", "--max-tokens", 2),
        ("admin", "workers", "--admin-secret", "master"),
    ):
        for flags, code in (
            (("--tls-ca", cert), 0),
            (("--tls-ca", cert, "--tls-server-name", "psa.test"), 0),
            (("--tls-ca", cert, "--tls-server-name", "other.test"), 1),
            (("--tls",), 1),
        ):
            result = run_psa(*command, "--server", secure.grpc_address, *flags)
            assert result.returncode == code, result.stderr


def test_no_listener_speaks_in_the_clear(secure):
    with pytest.raises((ConnectionError, http.client.HTTPException)):
        secure.http("/health")
    with pytest.raises(grpc.RpcError) as error:
        secure.tokenize("a")
    assert error.value.code() == secure.refusal(secret=SECRET)[0] == grpc.StatusCode.UNAVAILABLE


def test_files_that_cannot_work_are_named(identity, tmp_path):
    cert, key = identity
    _, other_key = make_identity(tmp_path)
    for flags, words in (
        (("--tls-cert", cert), "--tls-cert and --tls-key go together"),
        (("--tls-cert", key, "--tls-key", key), f"{key} holds no PEM certificate"),
        (("--tls-cert", cert, "--tls-key", cert), f"{cert} holds no PEM private key"),
        (("--tls-cert", cert, "--tls-key", other_key), f"{other_key} is not the key of"),
        (("--tls-cert", cert, "--tls-key", tmp_path / "absent"), "absent"),
    ):
        result = run_psa(
            *("scheduler", "--model", tiny_model(), "--port", 0, "--grpc-port", 0, *flags),
            *("--worker-listen", f"unix-abstract:{unique_name()}", "--worker-secret", SECRET),
        )
        assert result.returncode == 1 and words in result.stderr
