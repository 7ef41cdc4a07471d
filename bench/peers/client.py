"""Timed requests to the /v1/completions route that all three servers have."""

import contextlib
import http.client
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]

REQUEST_TIMEOUT_SECONDS = 3600


class BenchmarkError(Exception):
    """A cause that the user can act on."""


@dataclass
class Reply:
    sent: float
    # When each piece of text came.
    times: list[float] = field(default_factory=list)
    usage: Json = field(default_factory=dict)

    @property
    def first_token_seconds(self) -> float:
        return self.times[0] - self.sent

    @property
    def cached_tokens(self) -> int:
        return int((self.usage.get("prompt_tokens_details") or {}).get("cached_tokens", 0))


@contextlib.contextmanager
def _call(
    port: int, route: str, body: Json | None = None, timeout: float = REQUEST_TIMEOUT_SECONDS
) -> Iterator[http.client.HTTPResponse]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=timeout)
    try:
        if body is None:
            connection.request("GET", route)
        else:
            connection.request(
                "POST", route, json.dumps(body), {"Content-Type": "application/json"}
            )
        response = connection.getresponse()
        if response.status != 200:
            raise BenchmarkError(f"{route} gave {response.status}: {response.read(500)!r}")
        yield response
    except (OSError, http.client.HTTPException) as error:
        raise BenchmarkError(f"{route} failed: {error!r}") from error
    finally:
        connection.close()


def is_healthy(port: int) -> bool:
    try:
        with _call(port, "/health", timeout=5):
            return True
    except BenchmarkError:
        return False


def tokenize(port: int, text: str) -> list[int]:
    with _call(port, "/tokenize", {"prompt": text}) as response:
        return list(json.load(response)["tokens"])


def complete(
    port: int,
    prompt: Sequence[int],
    tokens: int,
    fields: Json,
    on_first_token: Callable[[], object] = lambda: None,
) -> Reply:
    """Streams exactly `tokens` greedy tokens."""
    body = {
        "prompt": prompt,
        "max_tokens": tokens,
        "temperature": 0,
        "ignore_eos": True,
        # A reply that is forced past its end loops, which would flatter drafts.
        "speculate": "off",
        "stream": True,
        "stream_options": {"include_usage": True},
        **fields,
    }
    reply = Reply(sent=time.perf_counter())
    with _call(port, "/v1/completions", body) as response:
        for line in response:
            now = time.perf_counter()
            if not line.startswith(b"data: {"):
                continue
            event = json.loads(line.removeprefix(b"data: "))
            if "error" in event:
                raise BenchmarkError(f"the reply failed: {event['error']}")
            reply.usage = event.get("usage") or reply.usage
            if any(choice.get("text") for choice in event.get("choices", [])):
                reply.times.append(now)
                if len(reply.times) == 1:
                    on_first_token()
    counts = reply.usage.get("prompt_tokens"), reply.usage.get("completion_tokens")
    if counts != (len(prompt), tokens) or not reply.times:
        raise BenchmarkError(
            f"asked for {len(prompt)} + {tokens} tokens, but got {len(reply.times)} pieces of "
            f"text with the usage {reply.usage}"
        )
    return reply


def decode_rate(replies: Sequence[Reply]) -> float:
    """Tokens a second of all streams together, while every one of them was decoding."""
    start = max(reply.times[0] for reply in replies)
    end = min(reply.times[-1] for reply in replies)
    rate = 0.0
    for reply in replies:
        shared = [moment for moment in reply.times if start <= moment <= end]
        if len(shared) < 2:
            raise BenchmarkError("the streams never decoded at the same time; raise --tokens")
        # A piece holds several tokens where a character spans them, or the client fell behind.
        tokens_per_piece = (reply.usage["completion_tokens"] - 1) / (len(reply.times) - 1)
        rate += tokens_per_piece * (len(shared) - 1) / (shared[-1] - shared[0])
    return rate
