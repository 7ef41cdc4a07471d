"""What a browser needs before it lets a page call the server."""

import contextlib
import http.client
import json

import pytest
from harness import model_path, run_psa
from scripted import Scheduler

pytestmark = pytest.mark.sanitized

PAGE = "https://app.example"
PREFLIGHT = {
    "Access-Control-Request-Method": "POST",
    "Access-Control-Request-Headers": "authorization,content-type",
}


def exchange(server, method, origin, headers, **fields):
    with contextlib.closing(http.client.HTTPConnection(server.http_address, timeout=60)) as client:
        body = json.dumps({"prompt": "a"} | fields) if method == "POST" else None
        client.request(method, "/v1/completions", body, {"Origin": origin} | headers)
        response = client.getresponse()
        response.read()
    return response.status, response.headers


def allowed(*arguments, **fields):
    status, headers = exchange(*arguments, **fields)
    return status, headers.get_all("Access-Control-Allow-Origin")


def test_no_origin_is_allowed_by_default(scripted):
    assert allowed(scripted, "OPTIONS", PAGE, PREFLIGHT) == (405, None)
    assert allowed(scripted, "POST", PAGE, {}) == (200, None)


def test_listed_origins_are_allowed_and_a_preflight_needs_no_key():
    origins = "http://localhost:3000, HTTPS://App.example:443/"
    with Scheduler("--api-key", "sesame", "--allowed-origins", origins) as server:
        server.join()
        status, headers = exchange(server, "OPTIONS", PAGE, PREFLIGHT)
        assert (status, headers["Access-Control-Allow-Origin"]) == (200, PAGE)
        assert headers["Access-Control-Allow-Headers"] == "authorization,content-type"
        assert "POST" in headers["Access-Control-Allow-Methods"] and headers["Vary"] == "Origin"

        key = {"Authorization": "Bearer sesame"}
        assert allowed(server, "POST", PAGE, {}) == (401, [PAGE])
        assert allowed(server, "POST", PAGE, key, n=0) == (400, [PAGE])
        for stream in (False, True):
            assert allowed(server, "POST", PAGE, key, stream=stream) == (200, [PAGE])
        for other in ("http://app.example", PAGE + ".example", "http://localhost:3001", "null"):
            assert allowed(server, "OPTIONS", other, PREFLIGHT) == (403, None)
            assert allowed(server, "POST", other, key) == (200, None)


def test_a_star_allows_all():
    with Scheduler("--allowed-origins", "*") as server:
        assert allowed(server, "OPTIONS", PAGE, PREFLIGHT) == (200, [PAGE])


@pytest.mark.parametrize("origin", ["app.example", PAGE + "/chat", "https://*.example"])
def test_what_is_no_origin_is_refused(origin):
    ports = ("--port", 0, "--grpc-port", 0)
    run = run_psa("serve", "--model", model_path(), *ports, "--allowed-origins", origin)
    assert run.returncode != 0 and f'not "{origin}"' in run.stderr
