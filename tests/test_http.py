"""HTTP on the wire: the fields of a request, bad input and the stated bounds."""

import contextlib
import email.utils
import gzip
import json
import resource
import socket
import time

import pytest
from harness import decoding, wait_until

pytestmark = pytest.mark.sanitized

CHAT = {"messages": [{"role": "user", "content": "Hi"}]}
IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,"}}


def connect(scripted):
    host, port = scripted.http_address.rsplit(":", 1)
    return socket.create_connection((host, int(port)), timeout=60)


def read_to_end(connection):
    with connection.makefile("rb") as stream:
        return stream.read()


def post(body, version="1.1", headers=""):
    body = json.dumps(body)
    head = f"POST /v1/completions HTTP/{version}\r\nContent-Length: {len(body)}\r\n{headers}\r\n"
    return head.encode(), body.encode()


def test_options_reach_the_worker(scripted):
    sampling = {
        "temperature": 0.5,
        "top_k": 7,
        "top_p": 0.75,
        "min_p": 0.125,
        "seed": 2**64 - 2,
        "presence_penalty": 0.25,
        "frequency_penalty": -0.5,
        "repetition_penalty": 1.5,
        "logit_bias": {17: -100},
    }
    attention = {"mode": "topk", "threshold": 0.98, "top_k_blocks": 9}
    attention |= {"prefill": "progressive", "prefill_threshold": 0.9}
    body = CHAT | sampling | {"attention": attention, "logprobs": True, "top_logprobs": 4}
    assert scripted.http("/v1/chat/completions", body)[0] == 200
    (start,) = scripted.worker.starts()
    assert start.sampling == decoding.SamplingOptions(**sampling)
    assert start.attention == decoding.AttentionOptions(
        **attention | {"mode": "ATTENTION_MODE_TOPK", "prefill": "PREFILL_MODE_PROGRESSIVE"}
    )
    assert start.top_logprobs == 4


def test_a_bound_on_the_error_reaches_the_worker(scripted):
    assert scripted.http("/v1/chat/completions", CHAT | {"attention": {"max_error": 0.5}})[0] == 200
    (start,) = scripted.worker.starts()
    assert start.attention == decoding.AttentionOptions(max_error=0.5)


def test_null_neutral_and_unknown_fields_are_harmless(scripted):
    optional = """model temperature top_p top_k min_p seed n stream stream_options stop max_tokens
        max_completion_tokens presence_penalty frequency_penalty repetition_penalty logit_bias
        logprobs top_logprobs tools tool_choice parallel_tool_calls response_format attention
        ignore_eos user chat_template_kwargs reasoning_effort echo suffix best_of cache_salt"""
    neutral = {"response_format": {"type": "text"}, "top_k": -1, "seed": -1, "max_tokens": -1}
    neutral |= {"tools": [], "stop": "", "n": 1.0, "typical_p": 1.0, "logit_bias": []}
    for extra in (dict.fromkeys(optional.split()), neutral, {"store": True, "metadata": {"a": 1}}):
        for path, body in (("/v1/chat/completions", CHAT), ("/v1/completions", {"prompt": "a"})):
            status, reply = scripted.http(path, body | extra)
            assert (status, reply["choices"][0]["finish_reason"]) == (200, "stop")


def test_max_tokens_defaults_and_names(scripted):
    scripted.will_say("more", end=False)

    def tokens(path, body):
        return scripted.http(path, body)[1]["usage"]["completion_tokens"]

    assert tokens("/v1/completions", {"prompt": "a"}) == 16
    assert tokens("/v1/chat/completions", CHAT | {"max_tokens": 3}) == 3
    assert tokens("/v1/chat/completions", CHAT | {"max_tokens": 3, "max_completion_tokens": 5}) == 5


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"messages": None}, "messages"),
        ({"messages": []}, "messages"),
        ({"messages": "Hi"}, "messages"),
        ({"messages": [None]}, "messages[0]"),
        ({"messages": ["Hi"]}, "messages[0]"),
        ({"messages": [{"content": "Hi"}]}, "messages[0].role"),
        ({"messages": [{"role": "robot", "content": "Hi"}]}, "messages[0].role"),
        ({"messages": [{"role": "user"}]}, "messages[0].content"),
        ({"messages": [{"role": "user", "content": 5}]}, "messages[0].content"),
        ({"messages": [{"role": "user", "content": [IMAGE]}]}, "messages[0].content[0]"),
        ({"messages": CHAT["messages"] * 8193}, "messages"),
        ({"response_format": {"type": "structural_tag"}}, "response_format.type"),
        ({"grammar": 5}, "grammar"),
        ({"tool_choice": "required"}, "tool_choice"),
        ({"tools": [{"type": "web_search"}]}, "tools[0]"),
        ({"tools": "all"}, "tools"),
        ({"echo": True}, "echo"),
        ({"best_of": 2}, "best_of"),
        ({"temperature": "hot"}, "temperature"),
        ({"temperature": 1e300}, "temperature"),
        ({"presence_penalty": 3}, "presence_penalty"),
        ({"max_tokens": 0}, "max_tokens"),
        ({"max_completion_tokens": 1.5}, "max_completion_tokens"),
        ({"n": 0}, "n"),
        ({"n": 129}, "n"),
        ({"seed": "7"}, "seed"),
        ({"stream": "yes"}, "stream"),
        ({"stop": [1]}, "stop[0]"),
        ({"stop": ["x"] * 65}, "stop"),
        ({"stop": "x" * 1025}, "stop"),
        ({"stop_token_ids": [49152]}, "stop_token_ids"),
        ({"stop_token_ids": [1] * 1025}, "stop_token_ids"),
        ({"min_tokens": -1}, "min_tokens"),
        ({"min_tokens": 3, "max_tokens": 2}, "min_tokens"),
        ({"continue_final_message": True, "add_generation_prompt": True}, "continue_final_message"),
        ({"cache_salt": 7}, "cache_salt"),
        ({"speculate": "always"}, "speculate"),
        ({"prediction": "text"}, "prediction"),
        ({"prediction": {"content": [IMAGE]}}, "prediction.content[0]"),
        ({"cache_salt": "x" * 1025}, "cache_salt"),
        ({"logit_bias": {"cat": 1}}, "logit_bias"),
        ({"top_logprobs": 2}, "top_logprobs"),
        ({"logprobs": True, "top_logprobs": 21}, "top_logprobs"),
        ({"attention": "dense"}, "attention"),
        ({"attention": {"mode": "sparse"}}, "attention.mode"),
        ({"attention": {"treshold": 0.9}}, "attention.treshold"),
        ({"attention": {"threshold": 0}}, "attention.threshold"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_field_gets_a_400_that_names_it(scripted, fields, param):
    status, body = scripted.http("/v1/chat/completions", CHAT | fields)
    error = body["error"]
    assert (status, error["type"], error["param"]) == (400, "invalid_request_error", param)
    assert error["message"].startswith(f"`{param}` ")


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "invalid JSON"),
        (b'{"prompt": "a"', 400, "invalid JSON"),
        (b'{"prompt": "\xff"}', 400, "invalid JSON"),
        ('{"prompt": "café"}'.encode("cp1252"), 400, "not UTF-8 at byte 16"),
        ('{"prompt": "a"}'.encode("utf-16"), 400, "UTF-16"),
        (b"%PDF-1.7\n%\xe2\xe3", 400, "a PDF; extract its text"),
        (gzip.compress(b'{"prompt": "a"}'), 400, "gzip"),
        (b"prompt=a&max_tokens=3", 400, "a form"),
        (b"--boundary\r\nContent-Disposition: form-data", 400, "a multipart form"),
        (str({"prompt": "a"}).encode(), 400, "a Python dict"),
        (b'{"prompt": "a", "temperature": 1e999}', 400, "overflow"),
        (b"[]", 400, "must be a JSON object"),
        (b"{}", 400, "`prompt` is required"),
        (b'{"prompt": ""}', 400, "`prompt` is empty"),
        (b'{"prompt": []}', 400, "`prompt` is empty"),
        (b'{"prompt": ["a", null]}', 400, "`prompt[1]` is required"),
        (b'{"prompt": ["a", ""]}', 400, "`prompt` is empty"),
        (b'{"prompt": [1, -1]}', 400, "token ids"),
        (b'{"prompt": ["a", "b"], "n": 65}', 400, "more than 128"),
        (b"[" * 100_000, 400, "more than 64 nesting levels"),
        (json.dumps(dict.fromkeys(range(3000))).encode(), 400, "more than 2048 keys"),
        (b" " * (16 * 2**20 + 1), 413, "more than 16777216 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_refused(scripted, body, status, words):
    answer = scripted.http("/v1/completions", body)
    assert answer[0] == status and words in answer[1]["error"]["message"]


def test_half_an_emoji_is_a_replacement_character(scripted):
    def tokens(half):
        call = {"function": {"name": "f", "arguments": json.dumps({"a": half})}}
        messages = [{"role": "user", "content": f"Nice {half}"}]
        messages += [{"role": "assistant", "tool_calls": [call]}]
        status, reply = scripted.http("/tokenize", {"messages": messages})
        assert status == 200, reply
        return reply["tokens"]

    assert tokens("\ud83d") == tokens("\ude00") == tokens("\ufffd") != tokens("\U0001f600")


@pytest.mark.parametrize(
    ("fields", "sampling"),
    [
        ({"top_p": 0}, {"top_k": 1}),
        ({"repeat_penalty": 1.5}, {"repetition_penalty": 1.5, "penalty_last_n": 64}),
        ({"repeat_penalty": 1.5, "repeat_last_n": -1}, {"repetition_penalty": 1.5}),
        ({"repeat_penalty": 1}, {"repetition_penalty": 1}),
        ({"repeat_last_n": 0}, {"penalty_last_n": 0}),
    ],
    ids=str,
)
def test_the_peers_fields_have_the_peers_meanings(scripted, fields, sampling):
    status, reply = scripted.http("/v1/chat/completions", CHAT | fields | {"seed": 1, "n_probs": 3})
    assert status == 200 and reply["choices"][0]["logprobs"]["content"]
    (start,) = scripted.worker.starts()
    assert start.sampling == decoding.SamplingOptions(seed=1, **sampling)
    assert start.top_logprobs == 3


def test_a_completion_of_no_tokens_only_reads_its_prompt(scripted):
    client = scripted.openai().completions
    reply = client.create(model="m", prompt=[5, 6, 7], max_tokens=0, n=2)
    assert [(choice.text, choice.finish_reason) for choice in reply.choices] == [("", "length")] * 2
    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (3, 0)
    assert reply.usage.attention["kv_read_fraction"] == 1
    (chunk,) = client.create(model="m", prompt="a", max_tokens=0, stream=True)
    assert (chunk.choices[0].text, chunk.choices[0].finish_reason) == ("", "length")


def test_replies_have_the_fields_and_headers_that_the_specs_require(scripted):
    [choice] = scripted.http("/v1/chat/completions", CHAT | {"logprobs": True})[1]["choices"]
    assert choice["message"]["refusal"] is choice["logprobs"]["refusal"] is None
    for response in (scripted.open_stream(), scripted.send("/nothing").getresponse()):
        date = email.utils.parsedate_to_datetime(response.getheader("Date"))
        assert response.getheader("Date") == email.utils.format_datetime(date, usegmt=True)
        assert abs(date.timestamp() - time.time()) < 600
        response.read()
    assert scripted.open_stream().headers.get_content_charset() == "utf-8"


def test_an_overflow_has_the_words_that_clients_look_for(scripted):
    message = scripted.http("/v1/completions", {"prompt": [5] * 9000})[1]["error"]["message"]
    assert message.startswith("the prompt is too long")
    assert "the prompt has 9000 tokens, but the maximum context length is 8192" in message


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/v1/embeddings", "only generates text"),
        ("/v1/audio/speech", "only generates text"),
        ("/v1/responses/resp-1", "stores no conversations"),
        ("/v1/messages/batches", "stores no conversations"),
        ("/api/tags", "not Ollama"),
        ("/completion", "see /v1/completions"),
        ("/apis", "under /v1"),
    ],
)
def test_a_route_that_other_servers_have_says_why_it_is_missing(scripted, path, words):
    status, body = scripted.http(path, {})
    assert status == 404 and words in body["error"]["message"]


def test_wrong_routes_methods_and_headers(scripted):
    assert scripted.http("/v1/nothing")[0] == 404
    assert scripted.http("/v1/completions")[0] == 405
    assert scripted.http("/health", {})[0] == 405
    assert scripted.http("/health?verbose=1")[0] == 200
    assert scripted.http("/health", headers={"X-Padding": "x" * 70_000})[0] == 431
    with connect(scripted) as connection:
        connection.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
        assert read_to_end(connection).startswith(b"HTTP/1.1 400 ")


def test_tokenize_speaks_as_vllm_and_as_llama_cpp(scripted):
    tokens = scripted.tokenize("Hello, world")
    for field in ("prompt", "content"):
        assert scripted.http("/tokenize", {field: "Hello, world"})[1]["tokens"] == tokens
        assert scripted.http("/detokenize", {"tokens": tokens})[1][field] == "Hello, world"
    usage = scripted.http("/v1/chat/completions", CHAT)[1]["usage"]
    assert scripted.http("/tokenize", CHAT)[1]["count"] == usage["prompt_tokens"]
    assert scripted.http("/tokenize", {})[1]["error"]["param"] == "prompt"
    for bad in ([49152], [1] * (2**20 + 1)):
        assert scripted.http("/detokenize", {"tokens": bad})[1]["error"]["param"] == "tokens"


def test_a_proxy_that_speaks_http_1_0_gets_a_plain_stream(scripted):
    with connect(scripted) as connection:
        connection.sendall(b"".join(post({"prompt": "a", "stream": True}, version="1.0")))
        head, body = read_to_end(connection).split(b"\r\n\r\n")
    assert b"chunked" not in head
    assert body.startswith(b"data: {") and body.endswith(b"data: [DONE]\n\n")


def test_expect_continue_and_pipelining(scripted):
    head, body = post({"prompt": "a"}, headers="Expect: 100-continue\r\n")
    with connect(scripted) as connection:
        connection.sendall(head)
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body + b"HEAD /health HTTP/1.1\r\nConnection: close\r\n\r\n")
        answers = read_to_end(connection)
    assert answers.count(b"HTTP/1.1 200 OK") == 2
    assert b'"text":"Fine."' in answers and answers.endswith(b"\r\n\r\n")


def test_a_chunked_request_may_come_a_byte_at_a_time(scripted):
    head = b"POST /v1/completions HTTP/1.1\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n"
    with connect(scripted) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in head + b'\r\na\r\n{"prompt":\r\n4\r\n"a"}\r\n0\r\n\r\n':
            connection.sendall(bytes([byte]))
        assert b'"text":"Fine."' in read_to_end(connection)


def test_a_probe_that_closes_its_half_is_still_answered(scripted):
    with connect(scripted) as connection:
        connection.sendall(b"GET /health HTTP/1.1\r\n\r\n" * 3)
        connection.shutdown(socket.SHUT_WR)
        assert read_to_end(connection).count(b"HTTP/1.1 200 OK") == 3


def test_connections_past_the_limit_are_refused(scripted):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with contextlib.ExitStack() as stack:
        for _ in range(2048):
            stack.enter_context(connect(scripted))
        status, body = scripted.http("/v1/models")
    assert status == 503 and "2048 connections" in body["error"]["message"]
    wait_until(lambda: scripted.http("/health")[0] == 200, "the connections are gone")
