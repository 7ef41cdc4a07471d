"""How each server is started, and the settings of the peers that are worth trying."""

import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from peers.client import BenchmarkError, Json
from peers.process import Process, free_port

_LLAMA_ATTENTION: dict[str, Json] = {
    "no-flash": {"flash": False, "k": "f16", "v": "f16"},
    "flash": {"flash": True, "k": "f16", "v": "f16"},
    # Without flash attention, only the keys can be quantised.
    "no-flash-q8": {"flash": False, "k": "q8_0", "v": "f16"},
    "flash-q8": {"flash": True, "k": "q8_0", "v": "q8_0"},
}
# llama.cpp repacks its weights unless told not to, and ik_llama.cpp only if told to.
LLAMA_CPP: dict[str, Json] = {
    f"llama.cpp:{name}{suffix}": attention | {"repack": not suffix}
    for name, attention in _LLAMA_ATTENTION.items()
    for suffix in ("", "-no-repack")
}
IK_LLAMA_CPP: dict[str, Json] = {
    f"ik_llama.cpp:{name}{suffix}": _LLAMA_ATTENTION[name] | {"repack": bool(suffix)}
    for name in ("flash", "flash-q8")
    for suffix in ("", "-repack")
}
# Arguments of `vllm serve`.
VLLM = {
    f"vllm:{dtype}{suffix}": ["--dtype", dtype, *flags]
    for dtype in ("float32", "bfloat16")
    for suffix, flags in (("", ["--enforce-eager"]), ("-compiled", []))
}
# Arguments of run_openvino.py.
OPENVINO: dict[str, Json] = {
    f"openvino:{kv}-{step_tokens}": {
        "step_tokens": step_tokens,
        "properties": {"KV_CACHE_PRECISION": kv},
    }
    for kv in ("u8", "f16")
    for step_tokens in (256, 2048)
}
PEERS = [*LLAMA_CPP, *IK_LLAMA_CPP, *VLLM, *OPENVINO]

# Nothing is looked up or reported, and every socket stays on loopback.
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


@dataclass(frozen=True)
class Setup:
    """What all servers have in common."""

    psa: Path
    model: Path
    cache: Path
    threads: int
    streams: int
    # Tokens of one stream, prompt and reply.
    context: int
    # Of all streams, at 16 bits and without sliding windows.
    kv_bytes: int
    # The user's own `llama-server` or `llama-bench`, by the family that it stands for.
    builds: Mapping[str, Path] = field(default_factory=dict)


def family_of(peer: str) -> str:
    return peer.partition(":")[0]


def start_psa(setup: Setup) -> Process:
    port = free_port()
    command = [setup.psa, "serve", "--model", setup.model, "--threads", setup.threads]
    command += ["--host", "127.0.0.1", "--port", port, "--grpc-port", free_port()]
    return Process([str(word) for word in command], port, {})


def start_peer(name: str, setup: Setup) -> Process:
    if name in OPENVINO:
        return _start_openvino(name, setup)
    return _start_vllm(name, setup) if name in VLLM else _start_llama_cpp(name, setup)


def _start_openvino(name: str, setup: Setup) -> Process:
    port = free_port()
    settings = {
        **OPENVINO[name],
        "model": str(setup.model),
        "port": port,
        "threads": setup.threads,
        "cache_gib": 1 + (2 * setup.kv_bytes >> 30),
    }
    command = [sys.executable, "-B", "-m", "peers.run_openvino", json.dumps(settings)]
    return Process(command, port, OFFLINE)


def _start_llama_cpp(name: str, setup: Setup) -> Process:
    port = free_port()
    settings = {
        **(LLAMA_CPP | IK_LLAMA_CPP)[name],
        "model": str(setup.model),
        "port": port,
        "threads": setup.threads,
        "streams": setup.streams,
        "context": setup.context,
    }
    command = [sys.executable, "-B", "-m", "peers.run_llama_cpp", json.dumps(settings)]
    if program := setup.builds.get(family_of(name)):
        flags = (
            "--host 127.0.0.1 --port {port} --threads {threads} --parallel {streams} "
            "--cache-ram 0 --cache-type-k {k} --cache-type-v {v}"
        )
        if name in IK_LLAMA_CPP:
            flags += " --run-time-repack" if settings["repack"] else ""
        else:
            flags += " --offline --no-kv-unified" + ("" if settings["repack"] else " --no-repack")
        command = [str(program), "--model", str(setup.model)]
        command += flags.format(**settings).split()
        command += ["--ctx-size", str(setup.streams * setup.context)]
        command += ["--flash-attn", "on" if settings["flash"] else "off"]
    return Process(command, port, OFFLINE)


def _start_vllm(name: str, setup: Setup) -> Process:
    port = free_port()
    # `vllm serve` looks for a package called "vllm", which the CPU wheel is not.
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server"]
    command += ["--model", _unpacked(setup)]
    command += [*VLLM[name], "--host", "127.0.0.1", "--port", str(port)]
    command += ["--max-model-len", str(setup.context), "--max-num-seqs", str(setup.streams)]
    command += ["--enable-prefix-caching", "--enable-prompt-tokens-details"]
    cores = sorted(os.sched_getaffinity(0))[: setup.threads]
    variables = {
        **OFFLINE,
        "VLLM_CPU_OMP_THREADS_BIND": ",".join(map(str, cores)),
        # In GiB, with room for float32.
        "VLLM_CPU_KVCACHE_SPACE": str(1 + (2 * setup.kv_bytes >> 30)),
        "VLLM_CACHE_ROOT": str(setup.cache / "vllm"),
    }
    return Process(command, port, variables)


def _unpacked(setup: Setup) -> str:
    """vLLM's CPU build reads no GGUF, so it gets the same weights as a Hugging Face folder."""
    with setup.model.open("rb") as file:
        folder = setup.cache / hashlib.file_digest(file, "sha256").hexdigest()[:16]
    if not folder.exists():
        command = [sys.executable, "-B", "-m", "peers.unpack_gguf", str(setup.model), str(folder)]
        run = subprocess.run(command, env={**os.environ, **OFFLINE}, capture_output=True, text=True)
        if run.returncode != 0:
            raise BenchmarkError(f"transformers cannot read the model:\n{run.stderr[-2000:]}")
    return str(folder)
