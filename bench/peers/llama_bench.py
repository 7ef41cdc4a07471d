"""Times a build of llama.cpp or ik_llama.cpp through its own `llama-bench`.

That program feeds random tokens to one stream, which costs dense attention what real text does.
"""

import json
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from peers.client import REQUEST_TIMEOUT_SECONDS, BenchmarkError
from peers.measure import ANSWER_TOKENS, SHORT_PROMPT_TOKENS, Samples
from peers.servers import IK_LLAMA_CPP, LLAMA_CPP, OFFLINE, Setup, family_of


@dataclass(frozen=True)
class Timing:
    decode_seconds: float
    # The rest of the process's life: its start, its prompt and its exit.
    other_seconds: float


def program_for(name: str, setup: Setup) -> Path | None:
    """The `llama-bench` that stands for a peer, if the user has named one and not a server."""
    program = setup.builds.get(family_of(name))
    return program if program and "bench" in program.name else None


def arguments(name: str, depth: int, tokens: int) -> list[str]:
    """Makes it prefill `depth` tokens, which it does not time, and then time `tokens` more."""
    setting = (LLAMA_CPP | IK_LLAMA_CPP)[name]
    words = ["-ctk", setting["k"], "-ctv", setting["v"], "-fa", str(int(setting["flash"]))]
    if name in IK_LLAMA_CPP:
        words += ["-rtr", str(int(setting["repack"])), "-n", "0", "-gp", f"{depth},{tokens}"]
    else:
        # Older builds always repack, and lack the flag.
        words += [] if setting["repack"] else ["--repack", "0"]
        words += ["-n", str(tokens), "-d", str(depth)]
    return [*words, "-p", "0", "-r", "1", "-o", "json"]


def run(name: str, setup: Setup, depth: int, tokens: int) -> Timing:
    command = [str(program_for(name, setup)), "-m", str(setup.model), "-t", str(setup.threads)]
    start = time.perf_counter()
    try:
        done = subprocess.run(
            [*command, *arguments(name, depth, tokens)],
            env={**os.environ, **OFFLINE},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=REQUEST_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BenchmarkError(f"llama-bench failed: {error}") from error
    seconds = time.perf_counter() - start
    try:
        # ik_llama.cpp may print notes before the list.
        (test,) = json.JSONDecoder().raw_decode(done.stdout, done.stdout.index("[\n"))[0]
        decode_seconds = float(test["avg_ns"]) / 1e9
    except (ValueError, KeyError) as error:
        raise BenchmarkError(
            f"llama-bench gave no result; its log ends:\n{done.stderr[-3000:]}"
        ) from error
    return Timing(decode_seconds, seconds - decode_seconds)


def add_samples(samples: Samples, depth: int, tokens: int, short: Timing, long: Timing) -> None:
    """`llama-bench` times a prefill or the decode after it, but never both. To spare a second
    long prefill, its time is taken to be what the long run needed beyond the short one."""
    prefill = (depth - SHORT_PROMPT_TOKENS) / max(long.other_seconds - short.other_seconds, 1e-3)
    decode = tokens / long.decode_seconds
    samples.short_decode.append(tokens / short.decode_seconds)
    samples.prefill.append(prefill)
    samples.decode.append(decode)
    samples.question_seconds.append(depth / prefill + (ANSWER_TOKENS - 1) / decode)


def measure(samples: Samples, setup: Setup, depth: int, tokens: int) -> None:
    # The first run brings the model's file into memory.
    run(samples.name, setup, SHORT_PROMPT_TOKENS, 1)
    short = run(samples.name, setup, SHORT_PROMPT_TOKENS, tokens)
    add_samples(samples, depth, tokens, short, run(samples.name, setup, depth, tokens))
