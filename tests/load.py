"""A load on the tiny model whose replies show any token that is lost, repeated or miscomputed.

It runs with the default attention. At a temperature of 100 a token follows from the seed and its
position, so a reply that slips by one position differs from there on. The log-probabilities follow
from the KV cache, so they show a wrong block.
"""

import contextlib
import functools
import os
import random
import signal

import pytest
from harness import Process, Server, tiny_model, unique_name

SMALL = ("--threads", 1, "--pool-size", "64MiB")
SECRET = "the workers' secret"
BLOCK_TOKENS = 32
STREAMS = 4
# Up to this length, neither prefill nor decode skips a block.
EXACT_TOKENS = 1024
REPLY_TOKENS = 2000


def prompt(index):
    return random.Random(index).choices(range(256), k=150 + 70 * index)


def request(index, max_tokens=REPLY_TOKENS):
    return {
        "tokens": {"ids": prompt(index)},
        "sampling": {"temperature": 100, "seed": index},
        "max_tokens": max_tokens,
        "ignore_eos": True,
        "logprobs": 1,
    }


@functools.cache
def undisturbed_replies():
    with Server(*SMALL, model=tiny_model()) as server:
        return [server.generate(**request(index)).tokens for index in range(STREAMS)]


def assert_undisturbed(index, tokens, count=REPLY_TOKENS):
    assert len(tokens) == count
    pairs = list(zip(tokens, undisturbed_replies()[index][:count], strict=True))
    for position, (got, wanted) in enumerate(pairs, start=len(prompt(index))):
        # After a fault, prefill replaces decode. The two were measured to differ by up to 0.002
        # while they are exact, and by up to 0.06 once they skip different blocks.
        tolerance = 0.01 if position < EXACT_TOKENS else 0.2
        best, wanted_best = got.alternatives[0], wanted.alternatives[0]
        assert best.logprob == pytest.approx(wanted_best.logprob, abs=tolerance), "the KV is wrong"
        if got.id != wanted.id:
            break
        assert got.logprob == pytest.approx(wanted.logprob, abs=tolerance), "the KV is wrong"
    # Such a difference now and then tips a draw over to the next id, which changes later logits.
    tipped = [got.id - wanted.id for got, wanted in pairs if got.id != wanted.id]
    assert len(tipped) <= 2 + max(0, count - EXACT_TOKENS) // 100 and set(tipped) <= {-1, 1}


class Stream:
    """One request of the load. Its reply waits in the transport until it is read."""

    def __init__(self, server, index, max_tokens=REPLY_TOKENS):
        self.index, self.max_tokens = index, max_tokens
        self.call = server.stream(**request(index, max_tokens))
        self.tokens = []

    def read(self, count=None):
        """Reads until there are `count` tokens, or to the end."""
        for event in self.call:
            if event.HasField("delta"):
                self.tokens.append(event.delta.token)
            if event.HasField("summary"):
                self.summary = event.summary
            if len(self.tokens) == count:
                break

    def finish(self):
        """Reads the rest, which must be what an undisturbed server says."""
        self.read()
        assert_undisturbed(self.index, self.tokens, self.max_tokens)
        usage = self.summary.usage
        assert usage.prompt_tokens == len(prompt(self.index))
        assert usage.completion_tokens == self.max_tokens


def start_streams(server, count=STREAMS, max_tokens=REPLY_TOKENS):
    """Returns streams that are all in the midst of their replies."""
    streams = [Stream(server, index, max_tokens) for index in range(count)]
    for stream in streams:
        stream.read(10)
    return streams


def finish(streams):
    for stream in streams:
        stream.finish()


@contextlib.contextmanager
def frozen(pid):
    """Holds a process still, so that a test can look at a state that would pass at once."""
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


class LoneScheduler(Process):
    """`psa scheduler` with the tiny model, for nodes to join at `target`."""

    def __init__(self, *flags, target=None):
        self.target = target or f"unix-abstract:{unique_name()}"
        flags = ("--worker-listen", self.target, "--worker-secret", SECRET, *flags)
        super().__init__("scheduler", *flags, listening="listening at ", model=tiny_model())
