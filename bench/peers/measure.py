"""The measurements, each taken on every contender in turn."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from peers.client import BenchmarkError, Json, Reply, complete, decode_rate
from peers.process import Process

Prompts = Sequence[Sequence[int]]

SHORT_PROMPT_TOKENS = 32
# Of the answer to a cold question.
ANSWER_TOKENS = 128
# A short prompt is sent this long after one of this many tokens.
LONG_PROMPT_TOKENS, HEAD_START_SECONDS = 2890, 1


@dataclass
class Samples:
    """What has been measured of one program at one setting."""

    name: str
    short_decode: list[float] = field(default_factory=list)
    prefill: list[float] = field(default_factory=list)
    question_seconds: list[float] = field(default_factory=list)
    # TTFT of a short prompt behind a long one, and the long one's over its TTFT alone.
    short_wait_seconds: list[float] = field(default_factory=list)
    long_slowdown: list[float] = field(default_factory=list)
    single_decode: list[float] = field(default_factory=list)
    decode: list[float] = field(default_factory=list)
    kv_read_fraction: list[float] = field(default_factory=list)
    ready_seconds: float | None = None
    error: str | None = None


class Contender(Samples):
    """A server with the fields of its requests, and its samples so far."""

    def __init__(
        self, name: str, process: Process, fields: Json | None = None, extra_tokens: int = 0
    ) -> None:
        super().__init__(name, ready_seconds=process.ready_seconds)
        self.process = process
        self.fields = fields or {}
        # Tokens to ask for beyond those that are timed; see overlap_tokens.
        self.extra_tokens = extra_tokens

    def complete(
        self, stream: int, prompt: Sequence[int], tokens: int, **hooks: Callable[[], object]
    ) -> Reply:
        # llama.cpp keeps a prompt in the slot that read it.
        slot = {"id_slot": stream} if "llama.cpp" in self.name else {}
        return complete(self.process.port, prompt, tokens, {**self.fields, **slot}, **hooks)

    def complete_all(
        self, prompts: Prompts, tokens: int, **hooks: Callable[[], object]
    ) -> list[Reply]:
        pool = ThreadPoolExecutor(len(prompts))
        try:
            replies = [
                pool.submit(self.complete, stream, prompt, tokens + self.extra_tokens, **hooks)
                for stream, prompt in enumerate(prompts)
            ]
            return [reply.result() for reply in replies]
        finally:
            # On Ctrl-C the requests end when their server does.
            pool.shutdown(wait=False)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def overlap_tokens(streams: int) -> int:
    """What the first stream may decode while the others' cached prompts are let in."""
    return 4 * (streams - 1)


def peak_memory(contender: Contender, prompts: Prompts, tokens: int) -> int:
    """The most memory seen when a stream gets its first token, or after the last has ended."""
    samples: list[int] = []
    lock = threading.Lock()

    def sample() -> None:
        with lock:
            samples.append(contender.process.pss_bytes())

    contender.complete_all(prompts, tokens, on_first_token=sample)
    sample()
    return max(samples)


def busy_cores(processes: Sequence[Process], seconds: float) -> float:
    before = sum(process.cpu_seconds() for process in processes)
    time.sleep(seconds)
    return (sum(process.cpu_seconds() for process in processes) - before) / seconds


def idle_cores(processes: Sequence[Process]) -> float:
    """How many cores the servers keep busy while they have nothing to do."""
    settle(processes)
    return busy_cores(processes, 2)


def settle(processes: Sequence[Process]) -> None:
    """Waits, for some seconds at most, while a server's threads still spin after its turn."""
    for _ in range(20):
        if busy_cores(processes, 0.25) < 0.1:
            return


def time_short_decode(contender: Contender, prompts: Prompts, tokens: int) -> None:
    # The end of a prompt, so that its beginning stays cold.
    reply = contender.complete(0, prompts[0][-SHORT_PROMPT_TOKENS:], tokens)
    contender.short_decode.append(decode_rate([reply]))


def rotated(prompt: Sequence[int], by: int) -> list[int]:
    """Nearly the same text, which shares no prefix with the prompt."""
    return [*prompt[by:], *prompt[:by]]


def time_prefill(contender: Contender, prompts: Prompts, _tokens: int) -> None:
    """Answers each prompt alone, and leaves it in the server's cache if it has one."""
    for stream, prompt in enumerate(prompts):
        reply = contender.complete(stream, prompt, ANSWER_TOKENS)
        fresh = len(prompt) - reply.cached_tokens
        if fresh < 0.9 * len(prompt):
            raise BenchmarkError(f"{reply.cached_tokens} tokens of a cold prompt were cached")
        contender.prefill.append(fresh / reply.first_token_seconds)
        contender.question_seconds.append(reply.times[-1] - reply.sent)


def time_fairness(contender: Contender, prompts: Prompts, _tokens: int) -> None:
    def send_long(variant: int) -> Reply:
        by = 1000 + 2 * len(contender.long_slowdown) + variant
        return contender.complete(0, rotated(prompts[0], by)[:LONG_PROMPT_TOKENS], 4)

    alone = send_long(0)
    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(send_long, 1)
        time.sleep(HEAD_START_SECONDS)
        short = contender.complete(0, prompts[0][-2:], 8)
        shared = sent.result()
    contender.short_wait_seconds.append(short.first_token_seconds)
    contender.long_slowdown.append(shared.first_token_seconds / alone.first_token_seconds)


def time_single_decode(contender: Contender, prompts: Prompts, tokens: int) -> None:
    contender.single_decode.append(decode_rate([contender.complete(0, prompts[0], tokens)]))


def time_decode(contender: Contender, prompts: Prompts, tokens: int) -> None:
    replies = contender.complete_all(prompts, tokens)
    contender.decode.append(decode_rate(replies))
    for reply in replies:
        if attention := reply.usage.get("attention"):
            contender.kv_read_fraction.append(attention["kv_read_fraction"])


def take_turns(
    stage: str,
    measure: Callable[[Contender, Prompts, int], None],
    contenders: Sequence[Contender],
    prompts: Prompts,
    tokens: int,
    rounds: int = 1,
) -> None:
    """A contender that fails drops out with its error, and the others go on."""
    for turn, contender in _turns(contenders, rounds):
        say(f"{stage}, round {turn + 1} of {rounds}: {contender.name}")
        settle(list({other.process for other in contenders}))
        try:
            measure(contender, prompts, tokens)
        except BenchmarkError as error:
            contender.error = f"{stage}: {error}"
            say(f"{contender.name} failed in {contender.error}")


def _turns(contenders: Sequence[Contender], rounds: int) -> Iterator[tuple[int, Contender]]:
    for turn in range(rounds):
        yield from ((turn, contender) for contender in contenders if contender.error is None)
